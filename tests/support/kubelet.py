"""A stand-in for all kubelets: it marks bound pods Ready and ends deletions. It starts no container.

An image named `missing` cannot be pulled, and a pod's annotation `test/start-seconds` sets its own start time.
"""

import asyncio
import json
import ssl
import sys
from contextlib import suppress

import aiohttp

PODS = "/api/v1/namespaces/bupu-chains/pods"


class Kubelet:
    def __init__(self, session, start_seconds):
        self._session, self._start_seconds, self._tasks, self._seen = session, start_seconds, set(), set()

    async def run(self):
        while True:
            with suppress(aiohttp.ClientError, OSError):
                async with self._session.get(
                    PODS, params={"watch": "true", "fieldSelector": "spec.nodeName!="}
                ) as watch:
                    watch.raise_for_status()
                    async for line in watch.content:
                        if (event := json.loads(line))["type"] in ("ADDED", "MODIFIED"):
                            self._see(event["object"])
            await asyncio.sleep(0.2)

    def _see(self, pod):
        ending = "deletionTimestamp" in pod["metadata"]
        if (key := (pod["metadata"]["uid"], ending)) not in self._seen:
            self._seen.add(key)
            self._tasks.add(task := asyncio.create_task(self._stop(pod) if ending else self._start(pod)))
            task.add_done_callback(self._tasks.discard)

    async def _start(self, pod):
        await asyncio.sleep(
            float(pod["metadata"].get("annotations", {}).get("test/start-seconds", self._start_seconds))
        )
        status = {"phase": "Running", "conditions": [{"type": "Ready", "status": "True"}]}
        if (container := pod["spec"]["containers"][0])["image"] == "missing":
            waiting = {"state": {"waiting": {"reason": "ImagePullBackOff"}}, "ready": False, "restartCount": 0}
            status = {"containerStatuses": [{"name": container["name"], "image": "missing", "imageID": ""} | waiting]}
        headers = {"Content-Type": "application/strategic-merge-patch+json"}
        await self._request(
            "PATCH", f"{pod['metadata']['name']}/status", data=json.dumps({"status": status}), headers=headers
        )

    async def _stop(self, pod):
        await self._request("DELETE", pod["metadata"]["name"], params={"gracePeriodSeconds": "0"})

    async def _request(self, method, path, **options):
        while True:
            with suppress(aiohttp.ClientError, OSError):
                async with self._session.request(method, f"{PODS}/{path}", **options) as answer:
                    await answer.read()
                    if answer.ok or answer.status == 404:
                        return
                    print(method, path, answer.status, await answer.text(), flush=True)
            await asyncio.sleep(0.5)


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
