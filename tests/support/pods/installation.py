"""examples/serving/kubernetes, applied as docs/kubernetes.md says."""

import json
import os
import secrets
import shutil

import yaml

from tests.support.kubernetes import is_ready
from tests.support.pods.cluster import NODES, PATIENCE
from tests.support.processes import ROOT

REGION, SITES = "road", ("west", "east")
LOOKUP, CONTROLLER = "10.0.0.10:8643", "10.0.0.11:8642"
_EXAMPLE = "examples/serving/kubernetes"


class Installation:
    def __init__(self, cluster, bootstrap):
        """A copy of the manifests, with what this cluster needs: it has no DNS, and its nodes may have two cores."""
        self._cluster, copy = cluster, cluster.folder / "manifests"
        for name in ("deploy", _EXAMPLE):
            shutil.copytree(ROOT / name, copy / name)
        self._folder = copy / _EXAMPLE
        self.scenario = self._folder / "road.toml"
        self.edit("pod-templates.yaml", "bupu-lookup.bupu:8643", LOOKUP)
        self.edit("kustomization.yaml", "kafka:9092", bootstrap)
        kustomization = yaml.safe_load((path := self._folder / "kustomization.yaml").read_text())
        for kind, name, field, value in (
            ("Service", "bupu-lookup", "/spec/clusterIP", LOOKUP.partition(":")[0]),
            ("Service", "bupu-controller", "/spec/clusterIP", CONTROLLER.partition(":")[0]),
            ("Deployment", ".*", "/spec/template/spec/containers/0/resources/requests/cpu", "100m"),
        ):
            patch = json.dumps([{"op": "add", "path": field, "value": value}])
            kustomization["patches"].append({"target": {"kind": kind, "name": name}, "patch": patch})
        path.write_text(yaml.safe_dump(kustomization))

    def edit(self, name, old, new):
        text = (self._folder / name).read_text()
        assert old in text
        (self._folder / name).write_text(text.replace(old, new))

    def prepare(self):
        """The secrets go into this process's environment too, for its vehicles and its `bupu` commands."""
        kubectl = self._cluster.kubectl
        for node, site in zip(NODES, SITES, strict=True):
            kubectl("label", "node", node, f"bupu/datacenter={site}")
        kubectl("apply", "-f", ROOT / "deploy/kubernetes/namespaces.yaml")
        for namespace, name in (("bupu", "http"), ("bupu", "lookup"), ("bupu-chains", "lookup")):
            value = os.environ.setdefault(key := f"BUPU_{name.upper()}_SECRET", secrets.token_hex(32))
            kubectl("-n", namespace, "create", "secret", "generic", f"bupu-{name}", f"--from-literal={key}={value}")

    def apply(self):
        self._cluster.kubectl("apply", "-k", self._folder)
        self._cluster.kubectl("-n", "bupu", "rollout", "status", "deployment", f"--timeout={2 * PATIENCE}s")

    def restart_controller(self):
        self._cluster.kubectl("-n", "bupu", "rollout", "restart", "deployment/bupu-controller")
        self._cluster.kubectl("-n", "bupu", "rollout", "status", "deployment/bupu-controller", f"--timeout={PATIENCE}s")

    def controllers(self):
        """By the pod's name: its address, if it is Ready."""
        pods = self._cluster.get("namespaces/bupu/pods", labelSelector="app.kubernetes.io/name=bupu-controller")
        return {pod["metadata"]["name"]: is_ready(pod) and f"{pod['status']['podIP']}:8642" for pod in pods}

    def chains(self):
        return self._cluster.get("namespaces/bupu-chains/pods")

    def restarts(self):
        pods = self._cluster.get("namespaces/bupu/pods")
        return sum(one["restartCount"] for pod in pods for one in pod["status"].get("containerStatuses", ()))
