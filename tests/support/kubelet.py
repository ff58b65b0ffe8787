"""A stand-in for all kubelets and the node controller. It writes the statuses that they do, and starts no container.

| a pod's image | its containers |
| --- | --- |
| `missing` | cannot be pulled |
| `uncreatable` | stay in CreateContainerError |
| `unlucky` | cannot be pulled for 1 s, and are then in CreateContainerConfigError for 1 s |
| `crashing` | the first exits after 1 s, each time |

A pod's annotation `test/start-seconds` sets its start time, and `test/defer-seconds` how long a resize is Deferred. A
node dies when it gets the annotation `test/dead`, and the node controller marks it at once instead of after 50 s.
A pod gets an IP address only with the annotation `test/network`, which is the address up to its last number.

The sources are Kubernetes 1.37's pkg/kubelet (kubelet_pods.go, images, status) and pkg/controller (nodelifecycle,
podgc, and MarkPodsNotReady in util/node). The order of the statuses is what a real kubelet 1.34 gave.
"""

import asyncio
import json
import ssl
import sys
from collections import defaultdict
from contextlib import suppress

import aiohttp

PODS, NODES = "/api/v1/namespaces/bupu-chains/pods", "/api/v1/nodes"
_RUNNING = {"running": {}}
_EXITED = {"terminated": {"exitCode": 1, "reason": "Error"}}
_STOPPED = {"terminated": {"exitCode": 143, "reason": "Error"}}


def _waiting(reason, message):
    return {"waiting": {"reason": reason, "message": message}}


class Kubelet:
    def __init__(self, session, start_seconds):
        self._session, self._start_seconds, self._tasks, self._seen = session, start_seconds, set(), set()
        self._pods, self._started, self._addresses = {}, set(), {}
        self._alive = defaultdict(asyncio.Event)

    async def run(self):
        await asyncio.gather(self._watch(PODS, self._see), self._watch(NODES, self._see_node))

    async def _watch(self, path, see):
        """From the server's cache, as a kubelet begins. A watch with no version can stall on etcd 3.4."""
        while True:
            with suppress(aiohttp.ClientError, OSError):
                async with self._session.get(path, params={"watch": "true", "resourceVersion": "0"}) as watch:
                    watch.raise_for_status()
                    async for line in watch.content:
                        if (event := json.loads(line))["type"] in ("ADDED", "MODIFIED"):
                            see(event["object"])
                        elif event["type"] == "DELETED":
                            self._pods.pop(event["object"]["metadata"]["name"], None)
            await asyncio.sleep(0.2)

    def _spawn(self, job):
        self._tasks.add(task := asyncio.create_task(job))
        task.add_done_callback(self._tasks.discard)

    def _see_node(self, node):
        name, is_dead = node["metadata"]["name"], "test/dead" in node["metadata"].get("annotations", {})
        is_new = name not in self._seen
        self._seen.add(name)
        if is_dead == self._alive[name].is_set():
            (self._alive[name].clear if is_dead else self._alive[name].set)()
            if not is_new:
                self._spawn(self._mark(name, is_dead))

    async def _mark(self, node, is_dead):
        """The pods keep ContainersReady, and stay."""
        ready = {"status": "Unknown", "reason": "NodeStatusUnknown"} if is_dead else {"status": "True", "reason": None}
        await self._patch(f"{NODES}/{node}/status", {"status": {"conditions": [{"type": "Ready"} | ready]}})
        taints = [{"key": "node.kubernetes.io/unreachable", "effect": e} for e in ("NoSchedule", "NoExecute")]
        await self._patch(f"{NODES}/{node}", {"spec": {"taints": taints if is_dead else None}})
        for name, pod in list(self._pods.items()):
            if pod["spec"]["nodeName"] == node and name in self._started:
                conditions = [{"type": "Ready", "status": str(not is_dead)}]
                await self._patch(f"{PODS}/{name}/status", {"status": {"conditions": conditions}})

    def _see(self, pod):
        metadata = pod["metadata"]
        ending = "deletionTimestamp" in metadata
        if "nodeName" not in pod["spec"]:
            if ending:  # as the pod garbage collector does, since a deletion that is cut off leaves it so
                self._spawn(self._remove(pod))
            return
        self._pods[metadata["name"]] = pod
        if (key := (metadata["uid"], ending or -metadata["generation"])) not in self._seen:
            is_new = metadata["uid"] not in self._seen  # it may have been resized before it came to its node
            self._seen |= {key, metadata["uid"]}
            self._spawn((self._stop if ending else self._start if is_new else self._resize)(pod))

    async def _start(self, pod):
        await self._report(pod, {"waiting": {"reason": "ContainerCreating"}})
        await asyncio.sleep(_seconds(pod, "start", self._start_seconds))
        image = pod["spec"]["containers"][0]["image"]
        pulling = f'failed to pull and unpack image "{image}": failed to resolve reference "{image}": '
        if image == "missing":
            return await self._report(pod, _waiting("ErrImagePull", f"{pulling}{image}: not found"))
        if image == "uncreatable":
            return await self._report(pod, _waiting("CreateContainerError", "no command specified"))
        if image == "unlucky":
            await self._report(pod, _waiting("ErrImagePull", f"{pulling}i/o timeout"))
            await asyncio.sleep(1)
            await self._report(pod, _waiting("CreateContainerConfigError", "failed to sync secret cache"))
            await asyncio.sleep(1)
        await self._report(pod, _RUNNING)
        self._started.add(pod["metadata"]["name"])
        return await self._crash(pod) if image == "crashing" else None

    async def _crash(self, pod):
        """The first restart comes at once, and the second after a back-off, which is named only at its end."""
        await asyncio.sleep(1)
        await self._report(pod, _EXITED)
        if pod["spec"]["restartPolicy"] != "Never":
            await self._report(pod, _RUNNING, restarts=1)
            await asyncio.sleep(1)
            await self._report(pod, _EXITED, restarts=1)
            await asyncio.sleep(12)
            await self._report(pod, _waiting("CrashLoopBackOff", "back-off 10s restarting failed container"), 1)

    async def _resize(self, pod):
        name, generation = pod["metadata"]["name"], pod["metadata"]["generation"]
        if seconds := _seconds(pod, "defer", 0):
            pending = {"type": "PodResizePending", "status": "True", "reason": "Deferred"}
            await self._set_status(pod, {"conditions": [pending | {"observedGeneration": generation}]})
            await asyncio.sleep(seconds)
        while name in self._pods and name not in self._started:
            await asyncio.sleep(0.1)
        if name in self._pods and self._pods[name]["metadata"]["generation"] == generation:
            await self._report(pod, _RUNNING)

    async def _report(self, pod, state, restarts=0):
        """`state` is the first container's. The others run, unless the first never has or the pod is stopped."""
        containers, is_pending = pod["spec"]["containers"], "waiting" in state and not restarts
        states = [state] + [state if is_pending or state is _STOPPED else _RUNNING] * (len(containers) - 1)
        statuses = [
            {"name": one["name"], "image": one["image"], "imageID": "", "state": own, "ready": own is _RUNNING}
            | {"restartCount": restarts if one is containers[0] else 0, "resources": one.get("resources", {})}
            for one, own in zip(containers, states, strict=True)
        ]
        has_failed = state is _STOPPED or (states == [_EXITED] and pod["spec"]["restartPolicy"] == "Never")
        reason = None if state is _RUNNING else "PodFailed" if has_failed else "ContainersNotReady"
        ready = {"status": str(state is _RUNNING), "reason": reason}
        conditions = [{"type": kind} | ready for kind in ("Ready", "ContainersReady")]
        conditions.append({"type": "PodResizePending", "$patch": "delete"})
        phase = "Pending" if is_pending else "Failed" if has_failed else "Running"
        status = {"phase": phase, "conditions": conditions, "containerStatuses": statuses}
        if not is_pending and (prefix := pod["metadata"].get("annotations", {}).get("test/network")):
            status["podIP"] = self._addresses.setdefault(pod["metadata"]["uid"], f"{prefix}{len(self._addresses) + 1}")
        await self._set_status(pod, status)

    async def _set_status(self, pod, status):
        await self._alive[pod["spec"]["nodeName"]].wait()
        await self._patch(f"{PODS}/{pod['metadata']['name']}/status", {"status": status})

    async def _stop(self, pod):
        """A pod ends before it goes."""
        await self._report(pod, _STOPPED)
        await self._remove(pod)

    async def _remove(self, pod):
        await self._request("DELETE", f"{PODS}/{pod['metadata']['name']}", params={"gracePeriodSeconds": "0"})

    async def _patch(self, path, patch):
        headers = {"Content-Type": "application/strategic-merge-patch+json"}
        await self._request("PATCH", path, data=json.dumps(patch), headers=headers)

    async def _request(self, method, path, **options):
        while True:
            with suppress(aiohttp.ClientError, OSError):
                async with self._session.request(method, path, **options) as answer:
                    await answer.read()
                    if answer.ok or answer.status == 404:
                        return
                    print(method, path, answer.status, await answer.text(), flush=True)
            await asyncio.sleep(0.5)


def _seconds(pod, kind, default):
    return float(pod["metadata"].get("annotations", {}).get(f"test/{kind}-seconds", default))


async def main(url, certificate, token, start_seconds):
    connector = aiohttp.TCPConnector(ssl=ssl.create_default_context(cafile=certificate), limit=20)
    options = {
        "headers": {"Authorization": f"Bearer {token}"},
        "timeout": aiohttp.ClientTimeout(),
        "read_bufsize": 1 << 20,
    }
    async with aiohttp.ClientSession(url, connector=connector, **options) as session:
        await Kubelet(session, float(start_seconds)).run()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
