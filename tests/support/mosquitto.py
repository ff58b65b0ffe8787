"""Mosquitto on loopback. It keeps nothing through a restart."""

import asyncio
import getpass
import json
import select
import socket
import socketserver
import subprocess
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import aiomqtt
import pytest

from tests.support.processes import end, free_port, listening, program, wait_until


class Mosquitto:
    def __init__(self, folder, settings="allow_anonymous true\nmax_queued_messages 0\n"):
        self.port = free_port()
        self.address = f"127.0.0.1:{self.port}"
        self._configuration = folder / "mosquitto.conf"
        self._configuration.write_text(f"user {getpass.getuser()}\nlistener {self.port} 127.0.0.1\n{settings}")

    def start(self):
        self._process = subprocess.Popen([program("mosquitto"), "-c", self._configuration], stderr=subprocess.DEVNULL)
        wait_until(lambda: listening(self.port), "Mosquitto")

    def kill(self):
        end(self._process)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def retained(self, topics="#"):
        """The decoded payloads by topic."""

        async def read():
            found = {}
            async with aiomqtt.Client("127.0.0.1", self.port) as client:
                await client.subscribe(topics)
                await client.subscribe("end")
                await client.publish("end")
                async for message in client.messages:
                    if message.topic.value == "end":
                        break
                    if message.retain:
                        found[message.topic.value] = json.loads(message.payload)
            return found

        return asyncio.run(read())


def denying_subscriptions(folder):
    """Settings. An `acl_file` grants every subscription and then withholds the messages. This plugin refuses."""
    plugins = [
        path for pattern in ("lib*/", "lib/*/") for path in Path("/usr").glob(f"{pattern}mosquitto_dynamic_security.so")
    ]
    plugin = plugins[0] if plugins else pytest.skip("needs Mosquitto's dynamic security plugin")
    rights = {"subscribe": False, "publishClientSend": True}
    (rules := folder / "rules.json").write_text(json.dumps({"defaultACLAccess": rights}))
    return f"allow_anonymous true\nplugin {plugin}\nplugin_opt_config_file {rules}\n"


@contextmanager
def without_mqtt_5(mosquitto):
    """An address of the same broker that turns version 5 down, as an old one does. Mosquitto has no such setting."""

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            connect = self.request.recv(65536)
            if b"\x00\x04MQTT\x05" in connect:
                self.request.sendall(b"\x20\x02\x00\x01")
                return
            with suppress(OSError), socket.create_connection(("127.0.0.1", mosquitto.port)) as broker:
                broker.sendall(connect)
                other = {broker: self.request, self.request: broker}
                while data := (source := select.select(list(other), [], [])[0][0]).recv(65536):
                    other[source].sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()
