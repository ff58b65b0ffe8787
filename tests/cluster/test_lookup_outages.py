"""The lookup when Kafka is away, and when it has been away itself."""

import asyncio
import re
import signal
import time

import pytest

from bupu_schemas import topics
from bupu_schemas.endpoints import heartbeat_key
from bupu_transport import KafkaSettings, roles
from bupu_transport.cluster import Cluster
from bupu_transport.reading import read_whole
from tests.support.administrator import Administrator
from tests.support.apache_kafka import ApacheKafka
from tests.support.endpoint_records import answer, commit
from tests.support.lookup import running_lookup
from tests.support.processes import program, wait_until

pytestmark = pytest.mark.cluster


def test_it_keeps_its_answers_through_an_outage_and_says_how_old_they_are(tmp_path):
    program("mvn")
    with ApacheKafka(tmp_path / "kafka") as broker:
        kafka = KafkaSettings(broker.bootstrap, deadline=60)
        commit(kafka, answer("car", 1))
        with running_lookup(kafka, tmp_path) as lookup:

            def is_current():
                commit(kafka, (heartbeat_key("town"), None))
                return lookup.ask("car").headers["Age"] == "0" and lookup.get("/readyz").body == "ready\n"

            lookup.ready()
            for version, (fail, mend) in enumerate([(broker.freeze, broker.thaw), (broker.kill, broker.start)], 1):
                fail()
                wait_until(
                    lambda: re.search("s old: (?!no controller)", lookup.get("/readyz").body), "the outage to show"
                )
                reply = lookup.ready().ask("car")
                assert reply.body["version"] == version and int(reply.headers["Age"]) >= 3
                mend()
                commit(kafka, answer("car", version + 1))
                assert lookup.ask("car", after=version).body["version"] == version + 1
                wait_until(is_current, "current answers")
            assert lookup.metric("bupu_lookup_fresh_starts_total") == 0


def test_it_forgets_a_vehicle_whose_tombstone_was_compacted_while_it_was_away(own_topics, tmp_path):
    kafka = own_topics.kafka
    eager = {"segment.ms": "100", "delete.retention.ms": "100", "min.cleanable.dirty.ratio": "0"}
    Administrator(own_topics).create(topics.ENDPOINTS, partitions=1, settings={"cleanup.policy": "compact", **eager})
    commit(kafka, answer("leaves", 1), answer("stays", 2))

    async def keys():
        cluster = await Cluster.connect(kafka, roles.LOOKUP)
        return {r.key async for records in read_whole(cluster, cluster.partitions(topics.ENDPOINTS)) for r in records}

    def is_compacted():
        commit(kafka, answer("stays", 2))  # only closed segments are compacted
        return b"town/leaves" not in asyncio.run(keys())

    with running_lookup(kafka, tmp_path) as lookup:
        lookup.ready().process.send_signal(signal.SIGSTOP)
        try:
            time.sleep(5)  # the shortest absence that counts; its last fetch has long been answered
            commit(kafka, (b"town/leaves", None))
            wait_until(is_compacted, "the tombstone to go")
        finally:
            lookup.process.send_signal(signal.SIGCONT)
        wait_until(lambda: lookup.ask("leaves").status == 404, "the vehicle to be forgotten")
        assert lookup.ask("stays").status == 200
