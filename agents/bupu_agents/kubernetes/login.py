"""From a kubeconfig to an HTTP client that is logged in."""

import asyncio
import json
import os
from collections.abc import AsyncGenerator
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import httpx2
import yaml
from lightkube import ConfigError, KubeConfig
from lightkube.config.client_adapter import user_auth, verify_cluster
from lightkube.config.models import UserExec

from bupu_agents.environment import without_secrets
from bupu_agents.kubernetes.kubeconfig import WAY_OUT, more_keys
from bupu_schemas.errors import InputError

_REQUEST_SECONDS, _PLUGIN_SECONDS = 15, 30
_MOST_PLUGIN_BYTES = 1_000_000


def log_in(kubeconfig: Path | None) -> tuple[httpx2.AsyncClient, str]:
    """Also returns the context's namespace. With no kubeconfig: a pod's service account, and else ~/.kube/config."""
    named = kubeconfig or os.environ.get("KUBECONFIG", "").split(os.pathsep)[0]
    try:
        config = (KubeConfig.from_file(named) if named else KubeConfig.from_env()).get()
        if config is None or (user := config.user) is None:
            raise ConfigError("its current context names no user")
        more, folder = more_keys(config), config.fname.parent if config.fname else Path()
        user.token_file = user.token_file and str(folder / user.token_file)
        plugin = None if user.token or user.token_file else user.exec

        async def name_the_server(request: httpx2.Request) -> None:
            request.extensions["sni_hostname"] = more.tls_server_name

        client = httpx2.AsyncClient(
            base_url=config.cluster.server,
            verify=verify_cluster(config.cluster, user, config.abs_file),
            auth=_ExecPlugin(plugin, folder, more.cluster_info) if plugin else user_auth(user),
            proxy=_proxy(more.proxy_url) if more.proxy_url else None,
            headers={"Accept-Encoding": "identity"} if more.disable_compression else None,
            event_hooks={"request": [name_the_server] if more.tls_server_name else []},
            timeout=_REQUEST_SECONDS,
            limits=httpx2.Limits(max_connections=None),  # renewing the Lease must not queue behind other requests
        )
    except (ConfigError, yaml.YAMLError, OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"cannot use the kubeconfig {named}: {error}; name one with --kubeconfig") from None
    return client, config.namespace


def _proxy(url: str) -> httpx2.Proxy:
    """No message quotes the URL, which may hold a password."""
    try:
        proxy = httpx2.Proxy(url)
    except (ValueError, httpx2.InvalidURL):
        raise ConfigError("its proxy-url is no http, https or socks5 URL") from None
    if proxy.url.scheme.startswith("socks") and not find_spec("socksio"):
        raise ConfigError("its proxy-url is for SOCKS, which needs `pip install socksio`")
    return proxy


class _ExecPlugin(httpx2.Auth):
    """A program that prints a token. It is run again when the API server no longer takes that."""

    def __init__(self, plugin: UserExec, folder: Path, cluster_info: object) -> None:
        self._asked = {"interactive": False} | ({"cluster": cluster_info} if cluster_info else {})
        self._plugin, self._token, self._running = plugin, "", asyncio.Lock()
        self._command = str(folder.absolute() / plugin.command) if os.sep in plugin.command else plugin.command

    async def async_auth_flow(self, request: httpx2.Request) -> AsyncGenerator[httpx2.Request, httpx2.Response]:
        if tried := self._token:
            request.headers["Authorization"] = f"Bearer {tried}"
            if (yield request).status_code != httpx2.codes.UNAUTHORIZED:
                return
        async with self._running:
            if self._token == tried:
                self._token = await self._new_token()
        request.headers["Authorization"] = f"Bearer {self._token}"
        yield request

    async def _new_token(self) -> str:
        name = f"the kubeconfig's exec plugin {self._plugin.command}"
        try:
            status = json.loads(await self._run())["status"]
            if "clientCertificateData" in status and not status.get("token"):
                raise ConfigError(f"{name} returns a certificate, and only tokens are supported: {WAY_OUT}")
            return str(status["token"])
        except OSError as error:
            raise ConfigError(f"{name} fails: {str(error) or 'it does not end'}") from None
        except (ValueError, KeyError, TypeError, AttributeError):
            raise ConfigError(f"{name} prints no ExecCredential with a token: {WAY_OUT}") from None

    async def _run(self) -> bytes:
        plugin, pipe = self._plugin, asyncio.subprocess.PIPE
        asked = {"apiVersion": plugin.apiVersion, "kind": "ExecCredential", "spec": self._asked}
        variables = {one.name: one.value for one in plugin.env or ()} | {"KUBERNETES_EXEC_INFO": json.dumps(asked)}
        process = await asyncio.create_subprocess_exec(
            self._command,
            *plugin.args or (),
            env=without_secrets() | variables,
            stdin=asyncio.subprocess.DEVNULL,
            stdout=pipe,
            stderr=pipe,
        )
        try:
            async with asyncio.timeout(_PLUGIN_SECONDS):
                output, errors = await asyncio.gather(_read_all(process.stdout), _read_all(process.stderr))
                await process.wait()
        finally:
            with suppress(ProcessLookupError):
                process.kill()
        if process.returncode:
            raise OSError(f"exit status {process.returncode}: {' '.join(errors.decode(errors='replace').split())}")
        return output


async def _read_all(stream: asyncio.StreamReader | None) -> bytes:
    assert stream
    try:
        await stream.readexactly(_MOST_PLUGIN_BYTES + 1)
    except asyncio.IncompleteReadError as end:
        return end.partial
    raise OSError(f"it prints more than {_MOST_PLUGIN_BYTES:,} bytes")
