import asyncio
import os
import uuid
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from bupu_producers.datasets import FILES, data_folder
from bupu_transport import KafkaSettings, roles
from bupu_transport.cluster import Cluster
from tests.support import apache_kafka, outside
from tests.support.deployment import Deployment, embedded_broker

STRICT = os.environ.get("BUPU_TEST_STRICT") == "1"
_broker_used = []

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=50, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    report.brokers = list(_broker_used)  # a report is what reaches the main process from a worker
    report.left_out = outside.excuse(report) if report.skipped else None
    if STRICT and report.skipped and not report.left_out:
        report.outcome, report.longrepr = "failed", f"BUPU_TEST_STRICT allows no skipped test: {report.longrepr}"
    return report


def pytest_terminal_summary(terminalreporter, config):
    if hasattr(config, "workerinput"):  # the main process has all the workers' reports
        return
    reports = [report for group in terminalreporter.stats.values() for report in group]
    for name in {name for report in reports for name in getattr(report, "brokers", ())}:
        terminalreporter.write_line(f"broker: {name}")
    left_out = sorted(f"left out: {r.nodeid} ({r.left_out})\n" for r in reports if getattr(r, "left_out", None))
    terminalreporter.write("".join(left_out))
    if path := os.environ.get("BUPU_TEST_LEFT_OUT"):  # .ci/run gathers the lines of its several runs
        with Path(path).open("a") as file:
            file.writelines(left_out)


def _docker_answers():
    import docker

    try:
        return docker.from_env(timeout=5).ping()
    except (docker.errors.DockerException, OSError):
        return False


@contextmanager
def _first_broker(folder):
    if address := os.environ.get("BUPU_TEST_BOOTSTRAP"):
        yield f"BUPU_TEST_BOOTSTRAP at {address}", address
    elif _docker_answers():
        from testcontainers.kafka import KafkaContainer

        with KafkaContainer().with_kraft() as container:
            yield "Kafka through testcontainers", container.get_bootstrap_server()
    elif apache_kafka.available():
        with apache_kafka.ApacheKafka(folder) as kafka:
            yield "Apache Kafka from Maven Central", kafka.bootstrap
    else:
        with embedded_broker() as address:
            yield "the embedded broker, for want of Docker or of Java and Maven", address


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    with _first_broker(tmp_path_factory.mktemp("kafka")) as (name, address):
        _broker_used.append(name)
        connected = asyncio.run(Cluster.connect(KafkaSettings(address, deadline=60), roles.CONTROLLER))
        assert not (STRICT and connected.embedded), "BUPU_TEST_STRICT needs Apache Kafka"
        yield connected


@pytest.fixture
def real_kafka(cluster):
    if cluster.embedded:
        pytest.skip("needs Apache Kafka")


@pytest.fixture
def deployment(cluster, tmp_path):
    """A region of its own on the shared broker."""
    with ExitStack() as stack:
        yield Deployment(cluster.settings.bootstrap, f"test-{uuid.uuid4().hex[:8]}", tmp_path, stack)


@pytest.fixture
def own_topics(cluster, real_kafka, tmp_path):
    """The region `town` in a namespace of its own on the shared broker. The topics do not exist yet."""
    with ExitStack() as stack:
        yield Deployment(cluster.settings.bootstrap, "town", tmp_path, stack, f"test-{uuid.uuid4().hex[:8]}")


@pytest.fixture(scope="session")
def real_data():
    if not all((data_folder() / name).exists() for name in FILES):
        pytest.skip(outside.NO_TRACES)
    return data_folder()
