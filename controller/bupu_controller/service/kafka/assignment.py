"""Spread regions over controller instances with a Kafka consumer group.

The group hands out region names, not partitions: two regions may share a partition, and instances may be set up
for different regions. It only says who should run a region. The transactional id ensures that only one can write.
"""

import asyncio
import hashlib
import secrets
import time
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import msgspec
import structlog
from msgspec import Struct

from bupu_schemas import topics
from bupu_schemas.errors import BrokerError
from bupu_transport.aiokafka_internals import leave_group_on_stop, member_assignment, member_metadata
from bupu_transport.backoff import Backoff
from bupu_transport.cluster import Cluster
from bupu_transport.failures import OUTAGE_ERRORS
from bupu_transport.roles import CONTROLLER_GROUP

_SESSION_MS = 6000
"""The least that a broker allows by default. A dead instance's regions move after this long."""
_MOST_REPEATS = 3


class Offer(Struct):
    regions: list[str]
    instance: str
    settings: dict[str, dict[str, str]]
    """By region, then by the setting's name."""
    running: list[str] = []
    assigned_at: float = 0
    """When `running` was assigned. A thawed instance's claim is older than its replacement's."""
    address: str | None = None
    """Where the others reach its HTTP server."""


class Owner(Struct):
    instance: str
    address: str | None


class Assignment(Struct):
    """What the group tells one member."""

    regions: list[str] = []
    """Of all members."""
    running: list[str] = []
    assigned_at: float = 0
    differences: dict[str, str] = {}
    """By region: how another instance's settings differ."""
    name_is_shared: bool = False
    owners: dict[str, Owner] = {}
    """By region."""


def differences(own: Offer, others: list[Offer]) -> dict[str, str]:
    found = {}
    for other in others:
        for region in own.settings.keys() & other.settings.keys():
            ours, theirs = own.settings[region], other.settings[region]
            if names := sorted(name for name in ours.keys() & theirs.keys() if ours[name] != theirs[name]):
                details = ", ".join(f"{name} is {ours[name]} here and {theirs[name]} there" for name in names)
                found[region] = f"instance {other.instance!r} has other settings for this region: {details}"
    return found


def assign_regions(offers: Mapping[str, Offer]) -> dict[str, list[str]]:
    """Each region goes to one instance that offers it. It stays where it runs unless a move evens out the load."""
    able: dict[str, list[str]] = {}
    for member in sorted(offers):
        for region in offers[member].regions:
            able.setdefault(region, []).append(member)
    owners: dict[str, str] = {}
    for member in sorted(offers, key=lambda member: offers[member].assigned_at):
        owners |= dict.fromkeys(offers[member].running, member)
    load = Counter(owners.values())
    moved = True
    while moved:
        moved = False
        for region in sorted(able, key=lambda region: (region in owners, len(able[region]), region)):
            owner, idlest = owners.get(region), min(able[region], key=lambda member: load[member])
            if owner is None or load[owner] > load[idlest] + 1:
                load.subtract([owner] if owner else [])
                load[idlest] += 1
                owners[region], moved = idlest, True
    return {member: sorted(region for region, owner in owners.items() if owner == member) for member in offers}


class _Assignor:
    """aiokafka's assignor interface."""

    name = "bupu-regions-1"

    def __init__(self, offer: Offer, assigned: Callable[[Assignment], None]) -> None:
        self._offer, self._assigned = offer, assigned
        self.repeats: list[float] = []
        """When we were given the same assignment again, which happens after we have lost our membership."""
        self.has_moved = False
        """The group knows us by the address that we had before a restart."""

    def metadata(self, subscription: set[str]) -> Any:
        return member_metadata(list(subscription), msgspec.json.encode(self._offer))

    def assign(self, _cluster: object, members: Mapping[str, Any]) -> dict[str, Any]:
        offers = {member: msgspec.json.decode(sent.user_data, type=Offer) for member, sent in members.items()}
        now, regions = time.time(), sorted({region for offer in offers.values() for region in offer.regions})
        assignments, by_member = {}, assign_regions(offers)
        owners = {
            region: Owner(offers[member].instance, offers[member].address)
            for member, running in by_member.items()
            for region in running
        }
        for member, running in by_member.items():
            own, others = offers[member], [offer for other, offer in offers.items() if other != member]
            shared = any(other.instance == own.instance for other in others)
            given = Assignment(regions, running, now, differences(own, others), shared, owners)
            assignments[member] = member_assignment(msgspec.json.encode(given))
        return assignments

    def on_assignment(self, assignment: Any) -> None:
        given = msgspec.json.decode(assignment.user_data, type=Assignment) if assignment.user_data else Assignment()
        if given.assigned_at == self._offer.assigned_at:
            now = time.monotonic()
            self.repeats = [*(then for then in self.repeats if then > now - 2 * _SESSION_MS / 1000), now]
        self._offer = msgspec.structs.replace(self._offer, running=given.running, assigned_at=given.assigned_at)
        ours = (given.owners[region] for region in given.running if region in given.owners)
        self.has_moved = any(owner.address != self._offer.address for owner in ours)
        self._assigned(given)


async def join_group(
    cluster: Cluster, offer: Offer, assigned: Callable[[Assignment], None], failed: Callable[[str], None]
) -> None:
    """Stay a member until cancelled. A restart under the same instance name gets its regions back at once."""
    assignor, backoff, group = _Assignor(offer, assigned), Backoff(), cluster.name(CONTROLLER_GROUP)
    # A static member that returns is given its old assignment unasked, so other settings need another name.
    member = hashlib.sha256(msgspec.json.encode([offer.instance, offer.settings], order="sorted")).hexdigest()[:24]
    while True:
        try:
            async with cluster.consumer(
                group_id=group,
                group_instance_id=member,
                partition_assignment_strategy=[assignor],
                session_timeout_ms=_SESSION_MS,
                heartbeat_interval_ms=500,
                request_timeout_ms=max(3 * _SESSION_MS, round(cluster.settings.deadline * 1000)),
            ) as consumer:
                consumer.subscribe([cluster.name(topics.EVENTS)])
                try:
                    while len(assignor.repeats) < _MOST_REPEATS:
                        await consumer.getmany(timeout_ms=500)
                        backoff.reset()
                        if assignor.has_moved:  # joining again with another offer makes the group assign anew
                            assignor.has_moved = False
                            consumer.subscribe([cluster.name(topics.EVENTS)])
                except asyncio.CancelledError:
                    leave_group_on_stop(consumer)
                    raise
                leave_group_on_stop(consumer)
            # Two instances with one name keep taking each other's place. Under a name of our own, the group sees both.
            member, assignor.repeats = secrets.token_hex(12), []
        except (*OUTAGE_ERRORS, BrokerError) as error:
            failed(cause := await cluster.explain(error, group=group))
            structlog.get_logger().warning("joining the group again", cause=cause)
            await backoff.wait()
