"""Kubernetes with real nodes. Start it only under `run_isolated`, since it changes the network.

| addresses | of |
| --- | --- |
| 10.0.0.0/24 | Services |
| 10.1.0.1 | the control plane, Kafka and the vehicles. It routes between the nodes |
| 10.1.0.1N | node N |
| 10.2.N.0/24 | its pods |
"""

import subprocess
from pathlib import Path

from tests.support.kubernetes import ApiServer, is_ready
from tests.support.processes import wait_until

HOST = "10.1.0.1"
NODES = "node-1", "node-2"
PATIENCE = 300
_NODE = Path(__file__).with_name("node.sh")
_CONTROLLERS = "deployment,replicaset,endpointslice,serviceaccount,root-ca-cert-publisher,nodelifecycle,disruption"


class Cluster(ApiServer):
    """The nodes load the images in the folder `images`."""

    def __init__(self, folder):
        super().__init__(folder, HOST, {"kubelet-preferred-address-types": "InternalIP"})
        steps = ["link add cluster type bridge", f"address add {HOST}/24 dev cluster", "link set cluster up"]
        steps += [f"route add 10.2.{number}.0/24 via 10.1.0.1{number}" for number in (1, 2)]
        steps += ["route add 10.0.0.0/24 via 10.1.0.11"]
        subprocess.run(["ip", "-batch", "-"], input="\n".join(steps), text=True, check=True)
        Path("/proc/sys/net/ipv4/ip_forward").write_text("1")

    def _begin(self):
        super()._begin()
        flags = "--secure-port=0", "--leader-elect=false", f"--root-ca-file={self.certificate}"
        manager = self._programs / "kube-controller-manager"
        self._run("manager", manager, f"--kubeconfig={self.admin}", f"--controllers={_CONTROLLERS}", *flags)
        nodes = []
        for number, name in enumerate(NODES, 1):
            (self.folder / name).mkdir()
            apart = "unshare", "--net", "--mount", "--uts", f"--wd={self.folder / name}"
            nodes.append(self._run(name, *apart, "bash", _NODE, name, number, self._programs.parent, self.admin))

        def are_ready():
            assert all(node.poll() is None for node in nodes), "a node has ended"
            return sum(map(is_ready, self.get("nodes"))) == len(NODES)

        wait_until(are_ready, "the nodes", PATIENCE)

    def kubectl(self, *arguments):
        command = [self._programs / "kubectl", "--kubeconfig", self.admin, *arguments]
        result = subprocess.run(list(map(str, command)), capture_output=True, text=True)
        assert result.returncode == 0, f"kubectl {arguments}: {result.stdout}{result.stderr}"
        return result.stdout

    def get(self, path, **params):
        return self.http.get(f"/api/v1/{path}", params=params).raise_for_status().json()["items"]
