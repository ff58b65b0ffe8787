import asyncio

import pytest

from bupu_transport import KafkaSettings, roles
from bupu_transport.cluster import Cluster
from tests.support.apache_kafka import ApacheKafka
from tests.support.processes import program


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    """A broker that creates topics unasked, as Kafka does by default, and compacts without delay."""
    program("mvn")
    settings = {"auto.create.topics.enable": "true", "log.cleaner.backoff.ms": 200}
    with ApacheKafka(tmp_path_factory.mktemp("kafka"), settings=settings) as kafka:
        yield asyncio.run(Cluster.connect(KafkaSettings(kafka.bootstrap, deadline=60), roles.CONTROLLER))
