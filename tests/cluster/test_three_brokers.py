"""One or two brokers of three are frozen or dead. All settings that shape a failover are the defaults."""

import asyncio
import json
import urllib.error
import urllib.request
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from threading import Event

import pytest

from bupu_agents import CommandStream
from bupu_schemas import topics
from bupu_transport import KafkaSettings, roles
from bupu_transport.cluster import Cluster
from bupu_transport.event_writer import EventWriter
from bupu_transport.layout import Layout
from tests.support.administrator import ALL, Administrator
from tests.support.deployment import Deployment
from tests.support.processes import wait_until
from tests.support.regions import arrive, tick, town_file
from tests.support.three_brokers import ThreeBrokers

pytestmark = pytest.mark.cluster
CITY = "--vehicles", "30"
FEW_PARTITIONS = "--partitions", "3"


@pytest.fixture(scope="module")
def three_brokers(tmp_path_factory):
    with ThreeBrokers(tmp_path_factory.mktemp("kafka")) as kafka:
        yield kafka


@pytest.fixture
def kafka(three_brokers):
    three_brokers.heal()
    return three_brokers


@pytest.fixture
def city(kafka, tmp_path):
    with ExitStack() as stack:
        yield Deployment(kafka.bootstrap, "city", tmp_path, stack, f"test-{uuid.uuid4().hex[:8]}")


def why_not_ready(controller):
    """The body of a 503, or None for a 200."""
    try:
        with urllib.request.urlopen(f"{controller.url}/readyz", timeout=30):
            return None
    except urllib.error.HTTPError as error:
        with error:
            assert error.code == 503
            return error.read().decode()


@contextmanager
def staying_ready(controller):
    causes, done = [], Event()

    def probe():
        while not done.wait(0.1):
            causes.append(why_not_ready(controller))

    with ThreadPoolExecutor(1) as pool:
        probing = pool.submit(probe)
        try:
            yield
        finally:
            done.set()
        probing.result()
    assert set(causes) == {None}, controller.log.read_text()


def test_everything_starts_right_after_the_first_bootstrap_broker_freezes(kafka, city):
    first = city.controller("grid", *CITY, *FEW_PARTITIONS).ready()
    city.replay("grid", *CITY, "--until", "5")
    city.committed(4)
    first.process.terminate()
    first.process.wait()
    frozen = kafka.leader(city.name(topics.PLACEMENTS), "city")
    city.bootstrap = kafka.bootstrap_from(frozen)

    async def join():
        async with CommandStream(KafkaSettings(city.bootstrap), region="city", namespace=city.namespace) as stream:
            return stream.seq["city"]

    async def eight_agents():
        return await asyncio.gather(*(join() for _ in range(8)))

    frozen.freeze()
    controller = city.controller("grid", *CITY)
    city.start("agent", "--from-beginning", "--commands", read := city.folder / "read")
    replay, log = city.start("replay", "grid", *CITY, "--until", "5", "--speed", "max")
    assert [seq >= 1 for seq in asyncio.run(eight_agents())] == [True] * 8
    assert replay.wait(120) == 0, log.read_text()
    controller.ready()

    def all_read():
        return read.exists() and read.read_bytes().splitlines() == [r.value for r in city.records(topics.COMMANDS)]

    wait_until(lambda: controller.metric("bupu_windows_total") >= 5, "the second replay's windows")
    wait_until(all_read, "the agent")


@pytest.mark.parametrize("victim", ["partition leader", "transaction coordinator"])
def test_it_stays_ready_through_the_kill_of_one_broker(kafka, city, victim):
    controller = city.controller("grid", *CITY, *FEW_PARTITIONS).ready()
    commands = city.name(topics.COMMANDS)
    leader, coordinator = kafka.leader(commands, "city"), kafka.transaction_coordinator()
    city.start("replay", "grid", *CITY, "--until", "60", "--speed", "10")
    wait_until(lambda: controller.metric("bupu_windows_total") >= 5, "some windows")
    with staying_ready(controller):
        (leader if victim == "partition leader" else coordinator).kill()
        assert controller.metric("bupu_windows_total") < 60, "the kill came too late to show anything"
        wait_until(lambda: len(kafka.partitions(commands)[0]["isr"]) == 2, "Kafka to miss the broker")
        committed = city.committed(59)
    assert committed == city.simulated("grid", *CITY, "--until", "60")


def test_a_feed_repeats_no_event_while_a_dead_follower_holds_up_its_partition(kafka, city):
    records = [json.dumps([event]).encode() for event in (arrive(0, "1"), arrive(0, "2"), tick(1))]
    controller = city.controller(town_file(city.folder), *FEW_PARTITIONS).ready()
    leader = kafka.leader(city.name(topics.EVENTS), "city")

    async def feed():
        impatient = KafkaSettings(kafka.bootstrap, deadline=2, namespace=city.namespace)
        async with EventWriter(await Cluster.connect(impatient, roles.CONTROLLER), "city", patience=120) as writer:
            await writer.write(records[0], topics.PACED)
            next(broker for broker in kafka.brokers if broker is not leader).kill()
            for record in records[1:]:
                await writer.write(record, topics.PACED)

    asyncio.run(feed())
    assert [record.value for record in city.records(topics.EVENTS) if record.value != b"[]"] == records
    assert len(city.committed(0)) == 2
    assert controller.metric("bupu_bad_events_total") == 0


def test_it_is_not_ready_with_too_few_replicas_in_sync_though_the_feed_is_quiet(kafka, city):
    controller, administrator = city.controller("grid", *CITY, *FEW_PARTITIONS).ready(), Administrator(city)
    administrator.set(topics.COMMANDS, {"min.insync.replicas": "3"})
    kafka.brokers[0].stop()
    cause = f"of {city.name(topics.COMMANDS)} has 2 replicas in sync, and min.insync.replicas=3"
    wait_until(lambda: cause in (why_not_ready(controller) or ""), f"the cause; see {controller.log}")

    # Now the idle region's checkpoints fail too. Its attempts to restore must not hide the cause.
    failures = controller.log.read_text().count("restoring again")
    administrator.set(topics.STATE, {"cleanup.policy": "compact", "min.insync.replicas": "3"})
    wait_until(lambda: controller.log.read_text().count("restoring again") > failures, "a checkpoint to fail")
    assert "has 2 replicas in sync" in (why_not_ready(controller) or "ready")

    kafka.heal()
    controller.ready()
    city.replay("grid", *CITY, "--until", "20")
    assert city.committed(19) == city.simulated("grid", *CITY, "--until", "20")


def test_a_first_start_while_a_broker_is_down_gets_the_default_replication(kafka, city):
    kafka.brokers[0].stop()
    wait_until(lambda: kafka.listed() == 2, "Kafka to miss the broker")
    created = asyncio.run(Cluster.connect(city.kafka, roles.CONTROLLER, Layout(outputs=1)))
    assert {part.replicas for topic in ALL for part in created.topics[topic].partitions.values()} == {3}


def test_it_is_not_ready_with_two_brokers_gone_though_the_feed_is_quiet(kafka, city):
    controller = city.controller("grid", *CITY, *FEW_PARTITIONS).ready()
    for broker in kafka.brokers[1:]:
        broker.kill()
    cause = wait_until(lambda: why_not_ready(controller), f"a 503; see {controller.log}")
    assert "cannot reach 2 of 3 brokers" in cause
    assert all(broker.bootstrap in cause for broker in kafka.brokers[1:])

    kafka.heal()
    controller.ready()
    city.replay("grid", *CITY, "--until", "20")
    assert city.committed(19) == city.simulated("grid", *CITY, "--until", "20")
