"""The chains that run now, as the placements topic tells."""

from collections.abc import Container
from dataclasses import dataclass, field

import msgspec
from aiokafka import TopicPartition

from bupu_schemas import topics
from bupu_schemas.outputs import Placement
from bupu_transport.cluster import Cluster
from bupu_transport.reading import Record, header, last_record, log_of, read_whole

ChainKey = tuple[str, str]
"""Region and chain."""
_decode = msgspec.json.Decoder(Placement).decode


@dataclass
class Placements:
    """The topic has one record for each command, in the same order, so any point in it is a state that once held."""

    chains: dict[ChainKey, Placement] = field(default_factory=dict)
    old_copies: dict[ChainKey, Placement] = field(default_factory=dict)
    """The chains whose `old_copy` is on the chosen datacenters, wherever they run themselves."""
    seq: dict[str, int] = field(default_factory=dict)
    """By region: the command up to which `chains` is right. A region with no record is left out."""
    log: dict[str, int] = field(default_factory=dict)
    """By region: the log that its seq belongs to."""
    partition: int | None = None
    """Where the last record of those stood."""
    seen_regions: set[str] = field(default_factory=set)
    seen_datacenters: set[str] = field(default_factory=set)
    """All names that were come across, as hints for a misspelt one."""

    def _is_of(self, record: Record, region: str | None) -> bool:
        self.seen_regions.add(name := _key_of(record)[0])
        return region in (None, name)

    def _add(self, record: Record, datacenters: Container[str] | None) -> None:
        (region, chain), log = _key_of(record), log_of(record)
        if log < self.log.setdefault(region, log):
            return
        if log > self.log[region]:
            self.chains = {key: placement for key, placement in self.chains.items() if key[0] != region}
            self.old_copies = {key: placement for key, placement in self.old_copies.items() if key[0] != region}
            self.log[region], self.seq[region] = log, 0
        placement = _decode(record.value) if record.value else None
        seq = placement.seq if placement else int(header(record, topics.SEQ_HEADER) or 0)
        self.seq[region], self.partition = max(self.seq.get(region, 0), seq), record.partition
        if placement:
            self.seen_datacenters.add(placement.datacenter)
        if placement and (datacenters is None or placement.datacenter in datacenters):
            self.chains[region, chain] = placement
        else:
            self.chains.pop((region, chain), None)
        if placement and placement.old_copy and (datacenters is None or placement.old_copy in datacenters):
            self.old_copies[region, chain] = placement
        else:
            self.old_copies.pop((region, chain), None)


def _key_of(record: Record) -> ChainKey:
    region, _, chain = (record.key or b"").decode(errors="replace").rpartition("/")
    return region, chain


async def read_placements(cluster: Cluster, region: str | None, datacenters: Container[str] | None) -> Placements:
    """None means all. A region that is not in its default partition began before the topic got more of them."""
    found, partitions = Placements(), cluster.partitions(topics.PLACEMENTS)

    async def read(chosen: list[TopicPartition]) -> None:
        async for records in read_whole(cluster, chosen):
            for record in records:
                if found._is_of(record, region):
                    found._add(record, datacenters)

    await read(partitions if region is None else [cluster.partition(topics.PLACEMENTS, region)])
    elsewhere = region is not None and not found.seq and len(partitions) > 1
    if elsewhere and (record := await last_record(cluster, partitions, lambda record: found._is_of(record, region))):
        await read([TopicPartition(record.topic, record.partition)])
    return found
