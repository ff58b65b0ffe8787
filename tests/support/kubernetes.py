"""A real etcd, API server and scheduler."""

import hashlib
import json
import secrets
import ssl
import subprocess
import sys
from contextlib import ExitStack, suppress

import httpx2
import yaml

from bupu_agents.kubernetes.labels import label_value
from tests.support.installed import installed
from tests.support.processes import ROOT, end, free_port, listening, program, wait_until

MANIFESTS = ROOT / "deploy/kubernetes"
PODS, NODES = "/api/v1/namespaces/bupu-chains/pods", "/api/v1/nodes"
_PACKAGES = *(f"kubernetes-{part}=1.34.3" for part in ("server", "node", "client")), "etcd=3.4.16", "cni-plugins=1.3.0"


def programs():
    """The prefix under which Kubernetes is installed."""
    return installed(f"kubernetes-{hashlib.sha256(str(_PACKAGES).encode()).hexdigest()[:8]}", _install)


def _install(folder):
    create = [program("micromamba"), "create", "--quiet", "--yes", "--prefix", folder]
    subprocess.run([*create, "--override-channels", "--channel", "conda-forge", *_PACKAGES], check=True)


def manifests(path=ROOT / "deploy/kubernetes-lookup"):
    """Those of a file, or of a kustomization and its bases, without its patches."""
    if path.is_file():
        return list(yaml.safe_load_all(path.read_text()))
    resources = yaml.safe_load((path / "kustomization.yaml").read_text())["resources"]
    return [document for name in resources for document in manifests(path / name)]


class ApiServer(ExitStack):
    """With its etcd and a scheduler, and no node."""

    def __init__(self, folder, host, flags, scheduler_qps=50):
        super().__init__()
        self.folder, self._host, self._flags, self._qps = folder, host, flags, scheduler_qps
        self._etcd, self._peer, self._port = free_port(), free_port(), free_port()
        self.url, self._token = f"https://{host}:{self._port}", secrets.token_hex(16)

    def __enter__(self):
        try:
            self._begin()
        except BaseException:
            self.close()
            raise
        return self

    def _begin(self):
        folder, self._programs = self.folder, programs() / "bin"
        folder.mkdir(exist_ok=True)
        self.certificate, self._key = folder / "server.crt", folder / "server.key"
        certify = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "2", "-subj", "/CN=test"]
        names = f"subjectAltName=IP:{self._host},IP:10.0.0.1,DNS:kubernetes"
        files = ["-addext", names, "-keyout", self._key, "-out", self.certificate]
        subprocess.run([program("openssl"), *certify, *files], check=True, capture_output=True)
        (folder / "tokens.csv").write_text(f"{self._token},admin,admin,system:masters\n")
        trust, login = ssl.create_default_context(cafile=self.certificate), {"Authorization": f"Bearer {self._token}"}
        self.http = self.enter_context(
            httpx2.Client(base_url=self.url, verify=trust, headers=login, timeout=60, trust_env=False)
        )
        clients, peers = f"http://127.0.0.1:{self._etcd}", f"http://127.0.0.1:{self._peer}"
        urls = {
            "listen-client": clients,
            "advertise-client": clients,
            "listen-peer": peers,
            "initial-advertise-peer": peers,
        }
        store = [f"--data-dir={folder}/etcd", f"--initial-cluster=default={peers}", "--unsafe-no-fsync"]
        self._run("etcd", self._programs / "etcd", *store, *(f"--{name}-urls={url}" for name, url in urls.items()))
        wait_until(lambda: listening(self._etcd), f"etcd; see {folder}")
        self.start_api_server()
        self.admin = admin = self.kubeconfig("admin", self._token)
        speed = [f"--kube-api-qps={self._qps}", f"--kube-api-burst={2 * self._qps}"]
        alone = ["--secure-port=0", "--leader-elect=false"]
        self._run("scheduler", self._programs / "kube-scheduler", f"--kubeconfig={admin}", *alone, *speed)

    def start_api_server(self):
        flags = {
            "etcd-servers": f"http://127.0.0.1:{self._etcd}",
            "bind-address": self._host,
            "advertise-address": self._host,
            "secure-port": self._port,
            "tls-cert-file": self.certificate,
            "tls-private-key-file": self._key,
            "token-auth-file": self.folder / "tokens.csv",
            "authorization-mode": "RBAC",
            "service-cluster-ip-range": "10.0.0.0/24",
            "service-account-issuer": self.url,
            "service-account-key-file": self._key,
            "service-account-signing-key-file": self._key,
            **self._flags,
        }
        self.api_server = self._run("api", self._programs / "kube-apiserver", *(f"--{k}={v}" for k, v in flags.items()))

        def is_ready():
            assert self.api_server.poll() is None, (self.folder / "api.log").read_text()[-2000:]
            with suppress(httpx2.HTTPError):
                return self.http.get("/readyz").is_success

        wait_until(is_ready, f"the API server; see {self.folder}", 180)

    def _run(self, name, *command):
        with (self.folder / f"{name}.log").open("a") as log:
            process = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log, cwd=ROOT)
        self.callback(end, process)
        return process

    def kubeconfig(self, name, login, url=None, more=None):
        """`login` is a token, or the whole entry of a user. `more` is for the cluster's entry."""
        cluster = {"server": url or self.url, "certificate-authority": str(self.certificate)} | (more or {})
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": "test",
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": name}}],
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": name, "user": {"token": login} if isinstance(login, str) else login}],
        }
        (path := self.folder / f"{name}.kubeconfig").write_text(json.dumps(config))
        return path


class ControlPlane(ApiServer):
    """On loopback, with the shipped manifests applied and a stand-in for the kubelets. A pod's start takes so long."""

    def __init__(self, folder, start_seconds=0.2, scheduler_qps=50):
        flags = {
            "endpoint-reconciler-type": "none",
            "disable-admission-plugins": "ServiceAccount,TaintNodesByCondition",  # they need a controller manager
            "feature-gates": "MutatingAdmissionPolicy=true",
            "runtime-config": "admissionregistration.k8s.io/v1beta1=true",
        }
        super().__init__(folder, "127.0.0.1", flags, scheduler_qps)
        self._start_seconds = start_seconds

    def _begin(self):
        super()._begin()
        self.warnings = [self.create(document).headers.get("warning") for document in manifests()]
        self.agent_kubeconfig = self.kubeconfig("agent", self.token_of("bupu-agent"))
        kubelet = sys.executable, "-m", "tests.support.kubelet", self.url, self.certificate, self._token
        self._run("kubelet", *kubelet, self._start_seconds)

    def token_of(self, account):
        answer = self.http.post(f"/api/v1/namespaces/bupu/serviceaccounts/{account}/token", json={"spec": {}})
        return answer.raise_for_status().json()["status"]["token"]

    def create(self, document):
        version, namespace = document["apiVersion"], document["metadata"].get("namespace")
        parts = "apis" if "/" in version else "api", version, namespace and f"namespaces/{namespace}"
        path = "/".join(filter(None, (*parts, document["kind"].lower() + "s")))
        answer = self.http.post(f"/{path}", json=document, params={"fieldValidation": "Strict"})
        assert answer.is_success, answer.text
        return answer

    def patch(self, path, patch):
        self.http.patch(path, json=patch, headers={"Content-Type": "application/merge-patch+json"}).raise_for_status()

    def set_dead(self, node, is_dead=True):
        self.patch(f"{NODES}/{node}", {"metadata": {"annotations": {"test/dead": "yes" if is_dead else None}}})

    def try_pod(self, region):
        """What admission makes of a pod of this region. Nothing is stored."""
        container = {"name": "vm", "image": "vm", "resources": {"requests": {"cpu": "100m"}}}
        pod = {"metadata": {"name": "try", "labels": {"bupu/region": region}}, "spec": {"containers": [container]}}
        return self.http.post(PODS, json=pod, params={"dryRun": "All"})

    def add_nodes(self, prefix, units_by_datacenter, first=0):
        """One for each item or pair. Their label's key is the prefix, which keeps one test's nodes from another's."""
        pairs = units_by_datacenter.items() if isinstance(units_by_datacenter, dict) else units_by_datacenter
        for number, (datacenter, units) in enumerate(pairs, first):
            room = {"cpu": f"{units * 100}m", "memory": "1Ti", "pods": "10000"}
            metadata = {"name": f"{prefix}-{number}", "labels": {prefix: label_value(datacenter)}}
            status = {"capacity": room, "allocatable": room, "conditions": [{"type": "Ready", "status": "True"}]}
            self.create({"apiVersion": "v1", "kind": "Node", "metadata": metadata, "status": status})

    def agent_flags(self, node_label, templates=MANIFESTS / "pod-templates.yaml"):
        """It runs as the shipped service account."""
        access = "--kubeconfig", self.agent_kubeconfig, "--pod-namespace", "bupu-chains"
        return "--kubernetes", *access, "--pod-templates", templates, "--node-label", node_label

    def pods(self, region):
        answer = self.http.get(PODS, params={"labelSelector": f"bupu/region={region}"})
        return answer.raise_for_status().json()["items"]

    def placements(self, region, names):
        """As `Deployment.placements`, from the nodes that pods are ready on. None while one is not, or is there twice.

        `names` are the datacenters, in the order in which their nodes were added.
        """
        found = {}
        for pod in self.pods(region):
            chain, spec = pod["metadata"]["labels"]["bupu/chain"], pod["spec"]
            if chain in found or not is_ready(pod) or "deletionTimestamp" in pod["metadata"]:
                return None
            requests = [container["resources"]["requests"]["cpu"] for container in spec["containers"]]
            units = [int(cpu[:-1]) // 100 if cpu.endswith("m") else int(cpu) * 10 for cpu in requests]
            found[chain] = names[int(spec["nodeName"].rpartition("-")[2])], units
        return found


def is_ready(pod):
    return any((c["type"], c["status"]) == ("Ready", "True") for c in pod.get("status", {}).get("conditions", ()))
