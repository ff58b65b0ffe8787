"""Learn at a start who is present, from the events that this gateway has sent before.

A source need not name a standing vehicle again for a day, and only a gateway that knows the vehicle can say that it has
left. Without this, the controller releases it when the source's lease runs out.

Each record's header names the gateway, and an offset from which its records tell all who are present: one just before
the last whole repetition of their arrivals.
"""

import re
from collections.abc import Callable
from math import inf
from typing import NamedTuple

from aiokafka import TopicPartition

from bupu_schemas import topics
from bupu_schemas.decoding import decode_record
from bupu_schemas.events import Arrive, Handover, Leave, Tick
from bupu_schemas.wanted import asking, wanted_by
from bupu_transport.cluster import Cluster
from bupu_transport.reading import Record, header, last_record, read_whole

SEARCH_DEPTH = 250_000
_MARK = re.compile(rb"%s/(.+)/[0-9]{1,19}" % topics.GATEWAY)


class EarlierRun(NamedTuple):
    arrivals: list[Arrive]
    since: int
    last_time: float


def mark(name: str, since: int) -> bytes:
    return b"%s/%s/%d" % (topics.GATEWAY, name.encode(), since)


async def find_earlier_run(cluster: Cluster, region: str, name: str, format_name: str) -> EarlierRun | None:
    """Events that name no source are stored under the format's name. The first gateway of that format takes them."""
    key = region.encode()

    def sender_of(record: Record) -> str:
        found = _MARK.fullmatch(header(record, topics.FEED_HEADER) or b"") if record.key == key else None
        return found[1].decode(errors="replace") if found else ""

    last = await _last(cluster, region, lambda record: sender_of(record) == name)
    last = last or await _last(cluster, region, lambda record: f"{sender_of(record)}-".startswith(f"{format_name}-"))
    if last is None or sender_of(last) not in (name, format_name):
        return None
    since = min(int((header(last, topics.FEED_HEADER) or b"").rpartition(b"/")[2]), last.offset)
    present, last_time = dict[str, Arrive](), -inf
    async for records in read_whole(cluster, [TopicPartition(last.topic, last.partition)], since):
        own = (record for record in records if sender_of(record) in (name, format_name))
        for event in (event for record in own for event in decode_record(record.value)):
            if not isinstance(event, Arrive | Handover | Leave | Tick) or event.source not in (name, None):
                continue
            last_time = event.time
            if isinstance(event, Arrive | Handover):
                present[event.vehicle] = asking(Arrive, event.time, event.vehicle, event.poa, wanted_by(event))
            elif isinstance(event, Leave):
                present.pop(event.vehicle, None)
    return EarlierRun(list(present.values()), since, last_time)


async def _last(cluster: Cluster, region: str, matches: Callable[[Record], bool]) -> Record | None:
    ours = cluster.partition(topics.EVENTS, region)
    others = [other for other in cluster.partitions(topics.EVENTS) if other != ours]
    for partitions in filter(None, ([ours], others)):  # the topic may have got more partitions meanwhile
        if last := await last_record(cluster, partitions, matches, depth=SEARCH_DEPTH):
            return last
    return None
