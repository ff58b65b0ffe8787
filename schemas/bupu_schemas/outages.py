"""The times in which vehicles were not served."""

from typing import Annotated

from msgspec import Meta, Struct

CAUSES = {
    "handover": "it has driven out of its copy's reach, and the next copy is not due yet",
    "traffic": "its load has outgrown its copy's CPU",
    "slow-start": "its copy is not ready, though its service's `start_seconds` have passed",
    "failed-start": "its copy could not be started",
    "death": "its copy has died, or that datacenter is down",
    "no-room": "no datacenter that is near enough had room, or one was only just found",
    "no-seat": "no instance that is near enough has a free seat",
    "too-far": "no datacenter can meet its target, from its PoA and with its load",
    "late-answer": "a copy could serve it, but its answer had not been published yet",
    "stayed": "the policy has chosen to leave its chain where it misses its target",
}


class Outage(Struct, array_like=True, gc=False):
    """A stretch of time in which a vehicle was not served, and nothing changed for it."""

    vehicle: str
    service: str
    start: float
    end: float
    poa: str | None
    datacenter: Annotated[str | None, Meta(description="This and the next two: of the copy that its requests reach.")]
    cpu: int | None
    delay_ms: float | None
    cause: Annotated[str, Meta(examples=list(CAUSES))]
