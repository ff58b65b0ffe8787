"""Just enough HTTP for the example: GET and POST with no request body, JSON replies, and the lookup's long poll."""

import asyncio
import hmac
import json
import os
from http import HTTPStatus
from urllib.parse import quote, urlencode

LOOKUP = os.environ.get("BUPU_LOOKUP", "127.0.0.1:8643")
FAILURES = OSError, EOFError, ValueError
"""A peer that is gone, too slow, or does not speak HTTP and JSON."""


def headers_for(vehicle, version, previous):
    """What a copy is to know of the answer that led to it. Behind Envoy, the lookup adds the last two."""
    return {"x-bupu-vehicle": quote(vehicle), "x-bupu-version": version, "x-bupu-previous": previous}


def login_for(region, vehicle):
    """A vehicle is given its token. A copy makes it from the lookup's secret, since it may serve any vehicle."""
    token, secret = os.environ.get("BUPU_TOKEN"), os.environ.get("BUPU_LOOKUP_SECRET", "").strip()
    if secret and not token:
        key, name = secret.splitlines()[0].strip(), f"{len(region.encode())}:{region}/{vehicle}"
        token = hmac.digest(key.encode(), name.encode(), "sha256").hex()
    return {"authorization": f"Bearer {token}"} if token else {}


async def read_head(reader):
    """The words of the first line, and the headers."""
    first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().split("\r\n")[:-2]
    return first.split(), {name.lower(): value.strip() for name, value in (line.split(":", 1) for line in lines)}


async def serve(handle, reader, writer):
    """Answer one connection's requests. `handle(path, headers)` returns a status and a reply."""
    try:
        while True:
            (_, path, _), headers = await read_head(reader)
            await reader.readexactly(int(headers.get("content-length", 0)))
            status, reply = await handle(path, headers)
            body = json.dumps(reply) + "\n"
            head = f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\ncontent-type: application/json\r\n"
            writer.write(f"{head}content-length: {len(body)}\r\n\r\n{body}".encode())
    except FAILURES:
        pass
    finally:
        writer.close()


class Connection:
    """It stays open for as long as requests go to the same endpoint."""

    endpoint = None

    async def call(self, endpoint, method, path, headers, seconds):
        """The status and the reply. Raises one of FAILURES."""
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items() if value is not None)
        try:
            async with asyncio.timeout(seconds):
                if endpoint != self.endpoint or self.reader.at_eof():
                    self.close()
                    host, _, port = endpoint.rpartition(":")
                    self.reader, self.writer = await asyncio.open_connection(host.strip("[]"), int(port))
                    self.endpoint = endpoint
                self.writer.write(f"{method} {path} HTTP/1.1\r\nhost: {endpoint}\r\n{lines}\r\n".encode())
                (_, status, *_), headers = await read_head(self.reader)
                return int(status), json.loads(await self.reader.readexactly(int(headers.get("content-length", 0))))
        except BaseException:
            self.close()
            raise

    def close(self):
        if self.endpoint:
            self.writer.close()
        self.endpoint = None


async def post(endpoint, path, headers, seconds):
    """One request on a connection of its own. A failure is status 503."""
    connection = Connection()
    try:
        return await connection.call(endpoint, "POST", path, headers, seconds)
    except FAILURES:
        return 503, {"error": f"{endpoint} does not answer"}
    finally:
        connection.close()


async def follow(lookup, region, vehicle, tell, service=None, left=None):
    """Call `tell` with each new answer that names a copy, and `left` if the vehicle leaves, until cancelled."""
    connection, version = Connection(), 0
    question = {"region": region, "vehicle": vehicle} | ({"service": service} if service else {})
    try:
        while True:
            path = "/v1/endpoint?" + urlencode(question | {"after": version})
            try:
                status, answer = await connection.call(lookup, "GET", path, login_for(region, vehicle), 90)
            except FAILURES:
                status, answer = 503, {}
            if (answer.get("version") or 0) > version:
                version = answer["version"]
                if status == 200:
                    await tell(answer)
            elif status == 404 and version:
                version = 0  # it has left, and 0 waits for its return
                if left:
                    left()
            elif status != 200:
                await asyncio.sleep(0.1)
    finally:
        connection.close()
