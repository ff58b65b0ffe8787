// A Kubernetes control plane for the tests: etcd, the API server and the scheduler in one program.
// The first argument names the part to run, and the rest are that part's own flags.
package main

import (
	"fmt"
	"os"

	"go.etcd.io/etcd/server/v3/etcdmain"
	"k8s.io/component-base/cli"
	apiserver "k8s.io/kubernetes/cmd/kube-apiserver/app"
	scheduler "k8s.io/kubernetes/cmd/kube-scheduler/app"
)

func main() {
	os.Args = os.Args[1:]
	switch {
	case len(os.Args) > 0 && os.Args[0] == "etcd":
		etcdmain.Main(os.Args)
	case len(os.Args) > 0 && os.Args[0] == "apiserver":
		os.Exit(cli.Run(apiserver.NewAPIServerCommand()))
	case len(os.Args) > 0 && os.Args[0] == "scheduler":
		os.Exit(cli.Run(scheduler.NewSchedulerCommand()))
	default:
		fmt.Fprintln(os.Stderr, "usage: control-plane etcd|apiserver|scheduler [flags]")
		os.Exit(2)
	}
}
