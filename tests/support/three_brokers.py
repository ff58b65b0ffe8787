"""A cluster of three Apache Kafka brokers on loopback, replicated as in production."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from aiokafka.admin import AIOKafkaAdminClient

from bupu_transport.aiokafka_internals import default_partition
from bupu_transport.failures import OUTAGE_ERRORS
from tests.support.apache_kafka import ApacheKafka
from tests.support.processes import free_port, wait_until

_REPLICATED = {
    "default.replication.factor": 3,
    "min.insync.replicas": 2,
    "offsets.topic.replication.factor": 3,
    "transaction.state.log.replication.factor": 3,
    "transaction.state.log.min.isr": 2,
}


class ThreeBrokers:
    """Each broker is also a voter of the KRaft quorum. Entering starts none: see `start`.

    `brokers` holds three `ApacheKafka`, whose node ids are their indices.
    """

    def __init__(self, folder: Path, settings=None, plugins=None):
        ports = [(free_port(), free_port()) for _ in range(3)]
        voters = ",".join(f"{node}@127.0.0.1:{quorum}" for node, (_, quorum) in enumerate(ports))

        def prepare(node):
            port, quorum = ports[node]
            own = {
                "node.id": node,
                "controller.quorum.voters": voters,
                "listeners": f"PLAINTEXT://127.0.0.1:{port},CONTROLLER://127.0.0.1:{quorum}",
                "advertised.listeners": f"PLAINTEXT://127.0.0.1:{port}",
            }
            chosen = _REPLICATED | own | (settings or {})
            broker = ApacheKafka(folder / f"broker-{node}", settings=chosen, heap="400m", plugins=plugins)
            broker.port, broker.bootstrap = port, f"127.0.0.1:{port}"
            return broker

        with ThreadPoolExecutor() as pool:
            self.brokers = list(pool.map(prepare, range(3)))
        self.bootstrap = self.bootstrap_from(self.brokers[0])

    def bootstrap_from(self, first):
        """All three addresses, with this broker's first."""
        return ",".join(broker.bootstrap for broker in sorted(self.brokers, key=lambda broker: broker is not first))

    def start(self, *brokers):
        """These, or else all that are down. Together, since none listens before a majority runs."""
        down = brokers or [broker for broker in self.brokers if not broker.is_running()]
        for broker in down:
            broker.launch()
        for broker in down:
            broker.wait_until_listening()

    def heal(self):
        """Thaw and start what is frozen or down, and wait until every replica is in sync."""
        for broker in filter(ApacheKafka.is_running, self.brokers):
            broker.thaw()
        self.start()

        def in_sync():
            for broker in self.brokers:
                assert broker.is_running(), f"exit code {broker.process.returncode}; see {broker.folder}"
            listed, topics = self._describe(None)
            return listed == 3 and all(len(p["isr"]) == len(p["replicas"]) for t in topics for p in t["partitions"])

        wait_until(in_sync, "all replicas to be in sync")

    def listed(self):
        """How many brokers Kafka takes to be alive."""
        return self._describe([])[0]

    def partitions(self, topic):
        """A dict for each, by its number. No broker may be frozen."""
        return {partition["partition"]: partition for partition in self._describe([topic])[1][0]["partitions"]}

    def leader(self, topic, key):
        """The broker that leads this key's partition."""
        partitions = self.partitions(topic)
        return self.brokers[partitions[default_partition(key.encode(), len(partitions))]["leader"]]

    def transaction_coordinator(self):
        """Of all transactions, since their log has one partition here."""
        return self.leader("__transaction_state", "")

    def _describe(self, topics):
        async def ask():
            running = [broker.bootstrap for broker in self.brokers if broker.is_running()]
            admin = AIOKafkaAdminClient(bootstrap_servers=running, request_timeout_ms=10_000)
            try:
                await admin.start()
                return len((await admin.describe_cluster())["brokers"]), await admin.describe_topics(topics)
            finally:
                await admin.close()

        def answer():  # the client asks a random broker, and a dead one stays listed for some seconds
            try:
                return asyncio.run(ask())
            except OUTAGE_ERRORS:
                return None

        return wait_until(answer, "the cluster's metadata")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for broker in filter(ApacheKafka.is_running, self.brokers):
            broker.kill()
