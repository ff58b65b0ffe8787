"""What a feed, an operator or an agent tells the controller. Readers ignore fields that they do not know."""

from typing import Annotated, Literal, NamedTuple

from msgspec import Meta, Struct

from bupu_schemas.limits import MAX_CAPACITY, MAX_ID_LENGTH, MAX_LOAD, MAX_SERVICES_A_VEHICLE, MAX_TIME

Name = Annotated[str, Meta(min_length=1, max_length=MAX_ID_LENGTH)]
Id = Annotated[Name, Meta(extra_json_schema={"type": ["string", "integer"]})]
"""A whole number is read as its digits."""
Time = Annotated[
    float,
    Meta(
        ge=-MAX_TIME,
        le=MAX_TIME,
        description="Seconds on the feed's own clock, or ISO 8601 with a zone, which is read as Unix time.",
        extra_json_schema={"type": ["number", "string"]},
    ),
]
Load = Annotated[float, Meta(ge=0, le=MAX_LOAD, description="Multiplies the service's nominal traffic.")]
SourceName = Annotated[Name | None, Meta(description="Who says so. A vehicle stays while any source lists it.")]
Services = Annotated[
    Annotated[tuple[Id, ...], Meta(min_length=1, max_length=MAX_SERVICES_A_VEHICLE)] | None,
    Meta(description="In place of `service`: all that the vehicle uses."),
]
Capacity = Annotated[int, Meta(ge=0, le=MAX_CAPACITY, description="CPU units.")]


class Message(Struct, kw_only=True, omit_defaults=True, gc=False):
    """A message of version 1, which is what a missing `schema_version` means."""

    schema_version: Literal[1] = 1


class Arrive(Message, tag="arrive"):
    """A vehicle is at this PoA. A new one gets a chain for each service. A present one keeps those that it names."""

    time: Time
    vehicle: Id
    poa: Id
    service: Annotated[
        Id | None, Meta(description="If left out: the one it has, else the default, else by the shares.")
    ] = None
    source: SourceName = None
    services: Services = None


class Handover(Message, tag="handover"):
    """A vehicle is now attached to another PoA."""

    time: Time
    vehicle: Id
    poa: Id
    service: Annotated[Id | None, Meta(description="Lets a vehicle whose arrival was lost get its chain.")] = None
    source: SourceName = None
    services: Services = None


class Traffic(Message, tag="traffic"):
    """A vehicle's traffic changes."""

    time: Time
    vehicle: Id
    load: Load


class Leave(Message, tag="leave"):
    """A vehicle is gone. Its id may be used again at once."""

    time: Time
    vehicle: Id
    source: SourceName = None


class Forecast(Message, tag="forecast"):
    """A vehicle is expected at this PoA, or at its own that it stays. It can start a standby, and moves no chain."""

    time: Time
    vehicle: Id
    poa: Id
    seconds: Annotated[float, Meta(ge=0, le=MAX_TIME, description="How long after `time` the vehicle is there.")]
    chance: Annotated[float, Meta(ge=0, le=1, description="That the forecast comes true.")] = 1.0


class Tick(Message, tag="tick"):
    """All events before this time have been sent. A named source sends one each second, for as long as it is alive."""

    time: Time
    source: SourceName = None
    hold: Annotated[
        Annotated[float, Meta(gt=0, le=1e9)] | None,
        Meta(description="The source names each of its vehicles again within so many seconds, or no longer lists it."),
    ] = None
    poas: Annotated[Name | None, Meta(description="A digest of the PoAs in the source's scenario.")] = None
    run_ended: Annotated[
        Time | None, Meta(description="In a trace's last tick: the last window's cost and violations count up to this.")
    ] = None


class Reset(Message, tag="reset"):
    """Release every chain and restart the clock. Drains and capacity changes stay."""


class Drain(Message, tag="drain"):
    """Empty a datacenter and keep it empty. With a time in the future, the event waits until then."""

    datacenter: Id
    time: Time | None = None


class Undrain(Message, tag="undrain"):
    """Let a drained datacenter take chains again."""

    datacenter: Id
    time: Time | None = None


class SetCapacity(Message, tag="capacity"):
    """Give a datacenter another capacity, or with `null` the scenario's again."""

    datacenter: Id
    capacity: Capacity | None
    time: Time | None = None


class Withdraw(Message, tag="withdraw"):
    """Cancel the operator's events that wait for their time on a datacenter."""

    datacenter: Id
    at: Annotated[Time | None, Meta(description="Only those that wait for this time.")] = None


class Answer(Message):
    """An agent's word on a command. These fields are the command's own."""

    seq: Annotated[int, Meta(ge=0, le=2**62)]
    chain: Id
    vehicle: Id
    datacenter: Annotated[Id, Meta(description="Where the agent has started or stopped the copy.")]


class Done(Answer, tag="done"):
    """The command has been carried out: the copy is ready, has its new CPU, or has stopped."""

    pretending: Annotated[bool, Meta(description="The agent runs nothing. Ignored where a real one is known.")] = False
    endpoint: Annotated[
        str | None, Meta(description="Where the copy takes requests, as `host:port`. A bad one is counted and ignored.")
    ] = None


class Failed(Answer, tag="failed"):
    """The command could not be carried out, or the copy that it started has died."""

    cause: Annotated[str, Meta(description="For people to read.")] = ""
    restarting: Annotated[
        bool, Meta(description="The agent starts the copy again, and will answer again. The chain stays.")
    ] = False
    died: Annotated[
        bool, Meta(description="The copy does not run. Without this, a failed resize leaves it running as it was.")
    ] = False
    unwatched: Annotated[
        bool,
        Meta(description="Its agent found it dead at its own start. It counts as dead since that fell silent."),
    ] = False


class Heartbeat(Message, tag="heartbeat"):
    """An agent is at work. It sends one every two seconds."""

    datacenters: Annotated[tuple[Id, ...] | None, Meta(description="Those that it serves; left out for all.")] = None
    seq: Annotated[int, Meta(ge=0, le=2**62, description="The last command that it has read.")] = 0
    host: Annotated[Name | None, Meta(description="Tells two agents of the same datacenters apart.")] = None
    stopped_to: Annotated[
        Annotated[int, Meta(ge=0, le=2**62)] | None,
        Meta(description="It has carried out all stops up to this seq. Only an agent that answers stops sends this."),
    ] = None
    instance: Annotated[Name | None, Meta(description="New at each start of the agent's process.")] = None
    pretending: Annotated[bool, Meta(description="The agent answers, but runs nothing.")] = False
    down: Annotated[tuple[Id, ...], Meta(description="Its datacenters on which nothing can run now.")] = ()
    warning: Annotated[str | None, Meta(description="What a person should know, such as what it cannot see.")] = None


HEARTBEAT_SECONDS = 2

VehicleEvent = Arrive | Handover | Traffic | Leave | Forecast
Action = Drain | Undrain | SetCapacity
AgentEvent = Done | Failed | Heartbeat
Event = VehicleEvent | Tick | Reset | Action | Withdraw | AgentEvent

_PAYLOAD_LENGTH = 10_000


class BadEvent(NamedTuple):
    """Stands where an event could not be read or was refused."""

    code: str
    reason: str
    payload: str

    @classmethod
    def of(cls, code: str, reason: str, payload: bytes) -> "BadEvent":
        return cls(code, reason[:1000], payload[:_PAYLOAD_LENGTH].decode(errors="backslashreplace")[:_PAYLOAD_LENGTH])
