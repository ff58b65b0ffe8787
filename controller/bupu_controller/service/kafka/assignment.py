"""Spread regions over controller instances with a Kafka consumer group.

The group hands out region names, not partitions: two regions may share a partition, and instances may be set up
for different regions. It only says who should run a region. The transactional id ensures that only one can write.
"""

import asyncio
import hashlib
import time
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import msgspec
import structlog
from msgspec import Struct

from bupu_schemas import topics
from bupu_transport.aiokafka_internals import leave_group_on_stop, member_assignment, member_metadata
from bupu_transport.backoff import Backoff
from bupu_transport.cluster import OUTAGE_ERRORS, Cluster, describe

_GROUP = "bupu.controllers"
_SESSION_MS = 6000
"""The least that a broker allows by default. A dead instance's regions move after this long."""


class Offer(Struct):
    regions: list[str]
    running: list[str] = []
    assigned_at: float = 0
    """When `running` was assigned. A thawed instance's claim is older than its replacement's."""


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

    def __init__(self, regions: list[str], assigned: Callable[[set[str]], None]) -> None:
        self._offer, self._assigned = Offer(regions), assigned

    def metadata(self, subscription: set[str]) -> Any:
        return member_metadata(list(subscription), msgspec.json.encode(self._offer))

    def assign(self, _cluster: object, members: Mapping[str, Any]) -> dict[str, Any]:
        offers = {member: msgspec.json.decode(sent.user_data, type=Offer) for member, sent in members.items()}
        now = time.time()
        return {
            member: member_assignment(msgspec.json.encode(Offer([], regions, now)))
            for member, regions in assign_regions(offers).items()
        }

    def on_assignment(self, assignment: Any) -> None:
        given = msgspec.json.decode(assignment.user_data, type=Offer) if assignment.user_data else Offer([])
        self._offer = Offer(self._offer.regions, given.running, given.assigned_at)
        self._assigned(set(given.running))


async def join_group(cluster: Cluster, instance: str, regions: list[str], assigned: Callable[[set[str]], None]) -> None:
    """Stay a member until cancelled. A restart under the same instance name gets its regions back at once."""
    assignor, backoff = _Assignor(regions, assigned), Backoff()
    # A static member that returns is given its old assignment unasked, so other regions need another name.
    member = hashlib.sha256(msgspec.json.encode([instance, sorted(regions)])).hexdigest()[:24]
    while True:
        try:
            async with cluster.consumer(
                group_id=_GROUP,
                group_instance_id=member,
                partition_assignment_strategy=[assignor],
                session_timeout_ms=_SESSION_MS,
                heartbeat_interval_ms=500,
                request_timeout_ms=max(3 * _SESSION_MS, round(cluster.settings.deadline * 1000)),
            ) as consumer:
                consumer.subscribe([topics.EVENTS])
                try:
                    while True:
                        await consumer.getmany(timeout_ms=1000)
                        backoff.reset()
                except asyncio.CancelledError:
                    leave_group_on_stop(consumer)
                    raise
        except OUTAGE_ERRORS as error:
            structlog.get_logger().warning("joining the group again", cause=describe(error))
            await backoff.wait()
