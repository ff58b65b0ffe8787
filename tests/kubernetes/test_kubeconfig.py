"""Each key of a kubeconfig is followed, or refused by name."""

import asyncio
import json
import ssl
import subprocess
import sys
from base64 import b64decode, b64encode
from contextlib import asynccontextmanager, suppress

import httpx2
import pytest
from aiohttp import web

from bupu_agents.kubernetes.login import log_in
from bupu_schemas.errors import InputError
from tests.support.processes import program


def kubeconfig(folder, cluster, user=None):
    config = {
        "current-context": "c",
        "contexts": [{"name": "c", "context": {"cluster": "c", "user": "u"}}],
        "clusters": [{"name": "c", "cluster": cluster}, {"name": "other", "cluster": {"unheard-of": 1}}],
        "users": [{"name": "u", "user": user or {"token": "t"}}],
    }
    (path := folder / "kubeconfig").write_text(json.dumps(config))
    return path


@asynccontextmanager
async def server(folder):
    """It repeats a request's headers. Its certificate is for a name that no resolver knows. Yields its entry."""
    certify = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=DNS:api.invalid -keyout key"
    subprocess.run([program("openssl"), *certify.split(), "-out", "crt"], check=True, capture_output=True, cwd=folder)
    (tls := ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)).load_cert_chain(folder / "crt", folder / "key")

    async def repeat(request):
        return web.json_response(dict(request.headers))

    await (runner := web.ServerRunner(web.Server(repeat))).setup()
    await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=tls).start()
    try:
        yield {"server": f"https://127.0.0.1:{runner.addresses[0][1]}", "certificate-authority": "crt"}
    finally:
        await runner.cleanup()


async def headers_seen(path):
    async with log_in(path)[0] as client:
        return (await client.get("/")).json()


async def test_the_certificate_is_checked_against_tls_server_name(tmp_path):
    (tmp_path / "token").write_text("beside it")
    async with server(tmp_path) as cluster:
        named = cluster | {"tls-server-name": "api.invalid", "disable-compression": True}
        seen = await headers_seen(kubeconfig(tmp_path, named, {"tokenFile": "token"}))
        assert (seen["Authorization"], seen["Accept-Encoding"]) == ("Bearer beside it", "identity")
        for wrong in (cluster, cluster | {"tls-server-name": "other.invalid"}):
            with pytest.raises(httpx2.ConnectError, match="mismatch"):
                await headers_seen(kubeconfig(tmp_path, wrong))


async def test_requests_go_through_proxy_url(tmp_path):
    heads = []

    async def pipe(reader, writer):
        with suppress(OSError):
            while data := await reader.read(65536):
                writer.write(data)
        writer.close()

    async def tunnel(reader, writer):
        heads.append((await reader.readuntil(b"\r\n\r\n")).decode())
        from_server, to_server = await asyncio.open_connection(*heads[-1].split()[1].split(":"))
        writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
        await asyncio.gather(pipe(reader, to_server), pipe(from_server, writer))

    async with server(tmp_path) as cluster, await asyncio.start_server(tunnel, "127.0.0.1", 0) as proxy:
        more = {"proxy-url": f"http://u:p@127.0.0.1:{proxy.sockets[0].getsockname()[1]}"}
        seen = await headers_seen(kubeconfig(tmp_path, cluster | more | {"tls-server-name": "api.invalid"}))
    (head,) = heads
    assert head.startswith(f"CONNECT {cluster['server'].removeprefix('https://')} ")
    assert b64encode(b"u:p").decode() in head and "Bearer" not in head and seen["Authorization"] == "Bearer t"


async def test_an_exec_plugin_that_asks_is_told_of_the_cluster(tmp_path):
    echo = "import json, os; print(json.dumps({'status': {'token': os.environ['KUBERNETES_EXEC_INFO']}}))"
    plugin = {"apiVersion": "v1", "command": sys.executable, "args": ["-c", echo], "provideClusterInfo": True}
    extensions = [{"name": "client.authentication.k8s.io/exec", "extension": {"audience": "a"}}]
    async with server(tmp_path) as cluster:
        cluster |= {"tls-server-name": "api.invalid", "extensions": extensions}
        seen = await headers_seen(kubeconfig(tmp_path, cluster, {"exec": plugin}))
    told = json.loads(seen["Authorization"].removeprefix("Bearer "))["spec"]["cluster"]
    assert b64decode(told.pop("certificate-authority-data")) == (tmp_path / "crt").read_bytes()
    assert told == {"server": cluster["server"], "tls-server-name": "api.invalid", "config": {"audience": "a"}}


@pytest.mark.parametrize(
    ("cluster", "user", "cause"),
    [
        *(({}, {key: "x"}, f"user's {key} is not supported") for key in ("as", "as-uid", "as-groups", "as-user-extra")),
        ({}, {"auth-provider": {"name": "oidc"}}, "auth-provider is not supported: give"),
        ({}, {"exec": {"apiVersion": "v1", "command": "c", "interactiveMode": "Always"}}, "interactiveMode"),
        ({"of-a-later-release": 1}, None, "cluster's of-a-later-release is not supported"),
        ({"proxy-url": "ftp://u:hidden@127.0.0.1"}, None, "proxy-url is no http"),
        ({"certificate-authority": "crt", "insecure-skip-tls-verify": True}, None, "both certificate-authority and"),
    ],
)
def test_a_key_that_would_not_be_followed_is_refused_by_name(tmp_path, cluster, user, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        log_in(kubeconfig(tmp_path, {"server": "https://127.0.0.1:1"} | cluster, user))
    assert "hidden" not in str(refusal.value)
