"""Find out whether a live feed serves a region, before a replay takes its place.

A live feed is whatever writes vehicles' events or ticks and is no replay: a gateway, or a user's own producer.
"""

import re
import time

from aiokafka import TopicPartition

from bupu_schemas import topics
from bupu_schemas.errors import InputError
from bupu_transport.cluster import Cluster
from bupu_transport.reading import Record, header, last_record

_DEPTH = 200_000
"""Records of each partition. With no limit, a new region on a busy cluster would have to read the whole topic."""
_RESET = b'[{"type":"reset"}'
_LONE_TICK = re.compile(rb'\[\{"type":"tick","time":[^,]*(,"run_ended":[^,]*)?\}\]')
_WAY_OUT = "Choose another --region or --namespace, or add --force"


async def refuse_if_live(cluster: Cluster, region: str) -> None:
    """Raises InputError if a live feed has written since a replay last reset the region.

    A feed that has fallen silent counts too, since its chains still run.
    """
    if not cluster.may_read(topics.EVENTS):
        cause = f"without the right Read on topic {cluster.name(topics.EVENTS)}"
        raise InputError(
            f"{cause}, a replay cannot tell whether a live feed serves the region. Grant it, or add --force"
        )
    if record := await _last_live_record(cluster, region.encode()):
        seconds = max(0, time.time() - record.timestamp / 1000)
        raise InputError(
            f"a live feed serves region {region!r} (it last wrote {seconds:.0f} s ago), and a replay or a demo "
            f"could take its vehicles' chains away. {_WAY_OUT}"
        )


async def _last_live_record(cluster: Cluster, key: bytes) -> Record | None:
    def is_from_a_feed(record: Record) -> bool:
        sender = header(record, topics.FEED_HEADER)
        return record.key == key and record.value not in (None, b"[]") and sender not in (topics.AGENT, topics.OPERATOR)

    def may_decide(record: Record) -> bool:
        return is_from_a_feed(record) and (not _is_paced(record) or record.value.startswith(_RESET))

    partitions = cluster.partitions(topics.EVENTS)
    before: dict[TopicPartition, int] = {}
    while record := await last_record(cluster, partitions, may_decide, depth=_DEPTH, before=before):
        if _is_paced(record):
            return None
        if not _LONE_TICK.fullmatch(record.value):
            return record
        # A replay's closing tick is not marked as paced, but the record before it is.
        partition = TopicPartition(record.topic, record.partition)
        before[partition] = record.offset
        earlier = await last_record(
            cluster, [partition], is_from_a_feed, depth=_DEPTH, before={partition: record.offset}
        )
        if earlier is None or not _is_paced(earlier):
            return record
    return None


def _is_paced(record: Record) -> bool:
    return header(record, topics.FEED_HEADER) == topics.PACED
