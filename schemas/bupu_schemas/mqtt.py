"""The MQTT topics, and the messages that the bridge and the agents publish on them."""

from functools import lru_cache
from typing import Annotated
from urllib.parse import quote, unquote

from msgspec import Meta, field

from bupu_schemas.events import AgentEvent, Message, Name
from bupu_schemas.outputs import Command, Placement
from bupu_schemas.topics import DEFAULT_NAMESPACE

Log = Annotated[int, Meta(description="Rises when the region begins anew at seq 1. Compare it before seq.")]
_CACHED_TOPICS = 16_384
"""The bridge names a datacenter's topics for each command."""


class MqttCommand(Command):
    """A command, with the log that a header gives in Kafka."""

    log: Log = 0


class DatacenterChains(Message, omit_defaults=False):
    """All chains on a datacenter, once the commands up to `seq` are carried out."""

    region: str
    datacenter: str
    seq: int
    chains: list[Placement]
    log: Log = 0
    old_copies: Annotated[list[Placement], Meta(description="The chains whose `old_copy` is here.")] = field(
        default_factory=list
    )


class Occupied(Message):
    """At `seq`, every datacenter that is not listed had no chain and no old copy."""

    region: str
    seq: int
    datacenters: list[str]
    log: Log = 0


class Answers(Message):
    """An agent's events, for the bridge to pass on. The agent sends them again until it gets their receipt."""

    region: Name
    id: Annotated[Name, Meta(description="The receipt is this text.")]
    events: list[AgentEvent]


def _level(name: str | None) -> str:
    """Percent-encoded, so that no name adds a level or a wildcard. None is the wildcard."""
    return "+" if name is None else quote(name, safe="")


@lru_cache(_CACHED_TOPICS)
def commands_topic(region: str | None, datacenter: str | None, namespace: str = DEFAULT_NAMESPACE) -> str:
    return f"{namespace}/{_level(region)}/{_level(datacenter)}/commands"


@lru_cache(_CACHED_TOPICS)
def chains_topic(region: str | None, datacenter: str | None, namespace: str = DEFAULT_NAMESPACE) -> str:
    return f"{namespace}/{_level(region)}/{_level(datacenter)}/chains"


def occupied_topic(region: str | None, namespace: str = DEFAULT_NAMESPACE) -> str:
    return f"{namespace}/{_level(region)}/occupied"


def answers_topic(region: str | None, datacenter: str | None, namespace: str = DEFAULT_NAMESPACE) -> str:
    """An agent may use that of any of its datacenters for all of them."""
    return f"{namespace}/{_level(region)}/{_level(datacenter)}/answers"


def endpoint_topic(region: str | None, vehicle: str | None, namespace: str = DEFAULT_NAMESPACE) -> str:
    """It has a level more than a datacenter's topics, so that no vehicle's id makes it match one of those."""
    return f"{namespace}/{_level(region)}/vehicles/{_level(vehicle)}/endpoint"


def vehicle_of(topic: str, namespace: str = DEFAULT_NAMESPACE) -> tuple[str, str] | None:
    """The region and the vehicle, if `endpoint_topic` writes their topic just so."""
    match topic.split("/"):
        case [*_, region, "vehicles", vehicle, "endpoint"]:
            names = unquote(region), unquote(vehicle)
            return names if endpoint_topic(*names, namespace) == topic else None
    return None


def receipts_topic(answers: str) -> str:
    """The one that goes with this topic of answers."""
    return answers.removesuffix("answers") + "receipts"
