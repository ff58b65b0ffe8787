"""The state file of an agent that is given none. It is the same however the brokers' addresses are written."""

import hashlib

import platformdirs

from bupu_agents.state_file import StateFile
from bupu_agents.wanted import Scope
from bupu_schemas.errors import InputError
from bupu_transport import roles
from bupu_transport.cluster import Cluster
from bupu_transport.mqtt.settings import MqttSettings
from bupu_transport.settings import KafkaSettings, host_and_port


async def open_default(broker: KafkaSettings | MqttSettings, scope: Scope) -> StateFile:
    """In the user's own folder for state. Raises InputError if that cannot be used."""
    identity = await _name_of(broker), broker.namespace, scope.region, sorted(set(scope.datacenters or ()))
    name = f"agent-{hashlib.sha256(repr(identity).encode()).hexdigest()[:16]}.db"
    try:
        return StateFile(platformdirs.user_state_path("bupu", ensure_exists=True) / name, scope)
    except (OSError, InputError) as error:
        raise InputError(f"cannot keep a state file ({error}); name one on a writable disk with --state") from None


async def _name_of(broker: KafkaSettings | MqttSettings) -> str:
    if isinstance(broker, MqttSettings):
        host, port = host_and_port(broker.address, "--mqtt")
        return f"localhost:{port}" if host in ("localhost", "127.0.0.1", "::1") else broker.address
    cluster = Cluster(broker, roles.AGENT)
    await cluster.patiently(cluster.refresh)
    return f"cluster {cluster.identity}"
