"""The keys of a kubeconfig that the client library drops without a word. Each is read here, or refused by name."""

from base64 import b64encode
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from lightkube import ConfigError
from lightkube.config.kubeconfig import SingleConfig

WAY_OUT = "give the kubeconfig's user a token, a tokenFile, or a client-certificate and a client-key"
_CA, _CA_DATA, _INSECURE = "certificate-authority", "certificate-authority-data", "insecure-skip-tls-verify"
_CONNECTION = "server", "tls-server-name", "proxy-url", "disable-compression", _INSECURE, _CA_DATA
_CERTIFICATE = "client-certificate", "client-certificate-data", "client-key", "client-key-data"
_SUPPORTED = {
    "context": {"cluster", "user", "namespace", "extensions"},
    "cluster": {*_CONNECTION, _CA, "extensions"},
    "user": {*_CERTIFICATE, "token", "tokenFile", "username", "password", "exec", "extensions"},
    "exec plugin": {"apiVersion", "command", "args", "env", "installHint", "interactiveMode", "provideClusterInfo"},
}
_FOR_PLUGIN = "client.authentication.k8s.io/exec"


class MoreKeys(NamedTuple):
    tls_server_name: str | None = None
    proxy_url: str | None = None
    disable_compression: bool = False
    cluster_info: dict[str, Any] | None = None
    """What the exec plugin is to be told of the cluster, if it asks."""


def more_keys(config: SingleConfig) -> MoreKeys:
    """Of the current context. Raises ConfigError for one that the agent would not follow."""
    if config.fname is None:  # a pod's service account
        return MoreKeys()
    whole = yaml.safe_load(config.fname.read_bytes())
    names = {"context": config.context_name, "cluster": config.context.cluster, "user": config.context.user}
    entries = {kind: {one["name"]: one[kind] for one in whole[f"{kind}s"]}[name] for kind, name in names.items()}
    cluster, plugin = entries["cluster"], entries["user"].get("exec") or {}
    for kind, entry in (entries | {"exec plugin": plugin}).items():
        if unsupported := [key for key, value in entry.items() if value and key not in _SUPPORTED[kind]]:
            raise ConfigError(f"its {kind}'s {unsupported[0]} is not supported" + f": {WAY_OUT}" * (kind == "user"))
    if plugin.get("interactiveMode") == "Always":
        raise ConfigError(f"its exec plugin has interactiveMode Always, and the agent has no terminal: {WAY_OUT}")
    if len(trust := [key for key in (_CA, _CA_DATA, _INSECURE) if cluster.get(key)]) > 1:
        raise ConfigError(f"its cluster has both {trust[0]} and {trust[1]}: remove one")
    return MoreKeys(
        cluster.get("tls-server-name") or None,
        cluster.get("proxy-url") or None,
        bool(cluster.get("disable-compression")),
        _cluster_info(config, cluster) if plugin.get("provideClusterInfo") else None,
    )


def _cluster_info(config: SingleConfig, cluster: dict[str, Any]) -> dict[str, Any]:
    info = {key: cluster[key] for key in _CONNECTION if cluster.get(key)}
    if cluster.get(_CA):
        info[_CA_DATA] = b64encode(Path(config.abs_file(cluster[_CA])).read_bytes()).decode()
    extensions = {one["name"]: one["extension"] for one in cluster.get("extensions") or ()}
    return info | {"config": extensions.get(_FOR_PLUGIN)}
