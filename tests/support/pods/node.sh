#!/bin/bash
# One node, in network, mount and uts namespaces of its own: containerd, the kubelet and kube-proxy.
# Usage: node.sh NAME NUMBER PROGRAMS KUBECONFIG, in the node's folder, beside the folder `images`.
set -euo pipefail
name=$1 number=$2 programs=$3 kubeconfig=$4

# 1. The network: a cable to the control plane's bridge, and a bridge for the pods.
hostname "$name"
ip link set lo up
ip link add eth0 type veth peer name "$name" netns 1
nsenter --target 1 --net ip link set "$name" master cluster up
ip address add "10.1.0.1$number/24" dev eth0
ip link set eth0 up
ip route add default via 10.1.0.1
echo 1 >/proc/sys/net/ipv4/ip_forward
mkdir -p log cni
cat >cni/pods.conflist <<END
{"cniVersion": "1.0.0", "name": "pods", "plugins": [{"type": "bridge", "isDefaultGateway": true, "hairpinMode": true,
  "ipam": {"type": "host-local", "subnet": "10.2.$number.0/24"}}]}
END

# 2. Its own disks. The logs outlast it.
mount -t tmpfs tmpfs /run
mount -t tmpfs tmpfs /var/lib
mount --bind log /var/log
mount --make-rshared /

# 3. The container runtime, with no cgroups. `images/mounts.json` lists what each container gets from this machine.
cat >runc <<'END'
#!/bin/sh
exec /usr/sbin/runc --rootless=true "$@"
END
chmod +x runc
ctr oci spec | "$programs/bin/jq" --slurpfile more ../images/mounts.json \
  '.mounts += $more[0] | del(.process.rlimits)' >spec.json
cat >containerd.toml <<END
version = 2
disabled_plugins = ["io.containerd.internal.v1.opt"]
[plugins."io.containerd.grpc.v1.cri"]
disable_cgroup = true
disable_apparmor = true
disable_hugetlb_controller = true
restrict_oom_score_adj = true
sandbox_image = "docker.io/library/pause:test"
cni = {bin_dir = "$programs/lib/cni", conf_dir = "$PWD/cni"}
[plugins."io.containerd.grpc.v1.cri".containerd.runtimes.runc]
runtime_type = "io.containerd.runc.v2"
base_runtime_spec = "$PWD/spec.json"
options.BinaryName = "$PWD/runc"
END
containerd --config containerd.toml &>log/containerd.log &
until [[ -S /run/containerd/containerd.sock ]]; do sleep 0.1; done
for image in ../images/*.tar; do ctr --connect-timeout 120s --namespace k8s.io images import "$image"; done

# 4. Kubernetes. With no cgroups, a resize in place would make the kubelet panic.
cat >kubelet.yaml <<END
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
featureGates: {KubeletInUserNamespace: true, InPlacePodVerticalScaling: false}
authentication: {anonymous: {enabled: true}, webhook: {enabled: false}}
authorization: {mode: AlwaysAllow}
cgroupsPerQOS: false
enforceNodeAllocatable: []
evictionHard: {memory.available: "0%", nodefs.available: "0%", imagefs.available: "0%"}
failSwapOn: false
localStorageCapacityIsolation: false
makeIPTablesUtilChains: false
resolvConf: ""
volumePluginDir: /var/lib/volume-plugins
END
"$programs/bin/kube-proxy" --kubeconfig "$kubeconfig" --cluster-cidr 10.2.0.0/16 --conntrack-max-per-core 0 \
  --conntrack-tcp-timeout-established 0 --conntrack-tcp-timeout-close-wait 0 &>log/kube-proxy.log &
exec "$programs/bin/kubelet" --kubeconfig "$kubeconfig" --config kubelet.yaml --node-ip "10.1.0.1$number"
