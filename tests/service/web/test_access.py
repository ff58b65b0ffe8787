"""Who may see where vehicles are."""

import os
from contextlib import closing
from http.client import HTTPConnection

import pytest
from aiohttp.test_utils import make_mocked_request

from bupu_controller.service.web.access import Access
from bupu_schemas.errors import InputError
from tests.support.lookup import exchange
from tests.support.processes import bupu, refusal
from tests.support.regions import arrive, tick, town_file

SECRET = "a secret: of some length"


def status_for(host, authorization=""):
    response = Access(host).refuse(make_mocked_request("GET", "/api/live", {"Authorization": authorization}))
    return 200 if response is None else response.status


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "controller.example"])
def test_beyond_loopback_nobody_may_without_a_secret(host, monkeypatch):
    monkeypatch.delenv("BUPU_HTTP_SECRET", raising=False)
    assert (status_for(host), status_for(host, "Bearer "), status_for("127.0.0.1")) == (403, 403, 200)
    monkeypatch.setenv("BUPU_HTTP_SECRET", SECRET)
    assert status_for(host, f"Bearer {SECRET}") == 200
    for wrong in ("", "Bearer ", f"Bearer {SECRET}x", "Bearer é", "Basic ???", "Basic dXNlcjo="):
        assert status_for(host, wrong) == 401


def test_a_weak_secret_is_refused(monkeypatch, tmp_path):
    (tmp_path / "empty").touch()
    for name, value in (("BUPU_HTTP_SECRET_FILE", str(tmp_path / "empty")), ("BUPU_HTTP_SECRET", "short")):
        monkeypatch.setenv(name, value)
        with pytest.raises(InputError, match="at least 16 characters"):
            Access("127.0.0.1")


def test_the_commands_bring_the_secret_and_probes_need_none(deployment):
    env = {"BUPU_HTTP_SECRET": SECRET}
    controller = deployment.controller(town_file(deployment.folder), env=os.environ | env).ready()
    deployment.send([arrive(0, "car-7"), tick(3)])
    controller.wait_for("bupu_windows_total", 3)
    with closing(HTTPConnection(controller.address, timeout=60)) as connection:
        for path in ("/healthz", "/readyz", "/activez", "/metrics"):
            reply = exchange(connection, path)
            assert reply.status == 200 and "car-7" not in reply.body
        for question in ("status", "topology", "live", "datacenter", "vehicle", "find", "preview"):
            assert exchange(connection, f"/api/{question}?id=car-7&name=west&soft=1").status == 401
        bearer = {"Authorization": f"Bearer {SECRET}"}
        assert exchange(connection, "/api/vehicle?id=car-7", bearer).body["datacenter"] == "west"
        assert exchange(connection, "/api/vehicle?id=car-7", bearer | {"Host": "example.org"}).status == 403

    http, drain = ("--http", controller.address), ("drain", "west", *deployment.flags())
    assert "needs its BUPU_HTTP_SECRET" in refusal(*drain, *http)
    assert "west" in bupu("explain", "car-7", *http, env=env).stdout
    assert "availability, near, last 3 s 100.00%" in " ".join(bupu("status", *http, env=env).stdout.split())
    assert SECRET not in controller.log.read_text()
