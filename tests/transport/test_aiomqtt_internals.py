"""If one of these fails after an upgrade, aiomqtt or paho has changed a part that `aiomqtt_internals` relies on."""

import ast
import asyncio
import inspect
import re

import aiomqtt
import paho.mqtt.client as paho
import pytest

from bupu_transport.mqtt import aiomqtt_internals as internals
from tests.support.mosquitto import Mosquitto
from tests.support.processes import ROOT

PUBLIC_MODULES = {"aiomqtt", "paho.mqtt.properties", "paho.mqtt.reasoncodes"}


async def test_no_other_module_reaches_into_aiomqtt_or_paho():
    client = aiomqtt.Client("127.0.0.1")
    private = {
        name for each in (client, client._client, client.messages) for name in dir(each) if re.match("_[a-z]", name)
    }
    sources = [path for path in ROOT.glob("*/bupu_*/**/*.py") if path.name != "aiomqtt_internals.py"]
    users = {path: text for path in sources if re.search(r"aiomqtt|paho|mqtt\.client", text := path.read_text())}
    assert len(users) >= 5
    for path, text in users.items():
        assert set(re.findall(r"(?:from|import) ((?:aiomqtt|paho)(?:\.\w+)*)\b", text)) <= PUBLIC_MODULES, path
        assert not re.findall(r"(?:\b_?client|aiomqtt|messages?)\._(?!replace)\w+", text), path
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.ClassDef) and any("Client" in ast.unparse(base) for base in node.bases):
                assert not private.intersection(re.findall(r"\w+", ast.unparse(node))), path


@pytest.mark.parametrize("name", ["_on_connect", "_on_disconnect", "_on_publish", "_on_message"])
async def test_paho_calls_what_we_override(name):
    ours, theirs = (inspect.signature(getattr(kind, name)) for kind in (internals.ReportingClient, aiomqtt.Client))
    assert list(ours.parameters) == list(theirs.parameters), f"aiomqtt's {name} has other parameters"
    client = internals.ReportingClient("127.0.0.1", 1883, 1000, print)
    assert getattr(client._client, name[1:]) == getattr(client, name), f"aiomqtt no longer gives paho its {name}"


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("_client", paho.Client),
        ("_loop", asyncio.AbstractEventLoop),
        ("_queue", asyncio.Queue),
        ("_connected", asyncio.Future),
        ("_disconnected", asyncio.Future),
    ],
)
async def test_aiomqtt_has_the_attributes_that_we_read(name, kind):
    assert isinstance(getattr(aiomqtt.Client("127.0.0.1"), name, None), kind), f"aiomqtt's {name} has changed"


def test_paho_logs_why_it_could_not_read():
    assert "failed to receive on socket: %s" in inspect.getsource(paho.Client._packet_read), "see _note_tls_alert"


async def test_the_brokers_limits_and_codes_arrive_and_the_socket_closes(tmp_path):
    (tmp_path / "acl").write_text("topic write open\n")
    limits = f"allow_anonymous true\nacl_file {tmp_path}/acl\nmax_packet_size 500\nmax_inflight_messages 7\n"
    with Mosquitto(tmp_path, limits) as mosquitto:
        client = internals.ReportingClient(
            "127.0.0.1", mosquitto.port, 1000, print, protocol=aiomqtt.ProtocolVersion.V5
        )
        async with client:
            assert (client.max_packet_size, client.receive_maximum) == (500, 7), "see _on_connect"
            codes = await client.publish_together([("open", b"", False), ("shut", b"", False)])
            assert [code.is_failure for code in codes] == [False, True], "see _on_publish"
        unanswered = internals.ReportingClient("127.0.0.1", mosquitto.port, 1000, print)
        unanswered._client.connect("127.0.0.1", mosquitto.port)
        await asyncio.sleep(0)
        socket = unanswered._client.socket()
        unanswered._close_socket()
        assert socket.fileno() == -1, "paho's _sock_close no longer closes the socket"
