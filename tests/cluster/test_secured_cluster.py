"""Logins and ACLs on a broker that denies whatever is not granted. Each test has its own namespace and users."""

import asyncio
import json
import os
import time
import urllib.request
from contextlib import ExitStack
from urllib.error import HTTPError

import pytest

from bupu_cli.doctor.examination import examine
from bupu_cli.doctor.regions import Asked
from bupu_schemas import topics
from bupu_transport import KafkaSettings, roles
from bupu_transport.cluster import Cluster
from tests.support.administrator import ALL, Administrator
from tests.support.deployment import Deployment
from tests.support.endpoint_records import answer, commit
from tests.support.lookup import running_lookup
from tests.support.mosquitto import Mosquitto
from tests.support.processes import bupu, free_port, program, refusal, wait_until
from tests.support.regions import arrive, tick, town_file
from tests.support.secured_kafka import SESSION_SECONDS, SecuredKafka
from tests.support.token_endpoint import TokenEndpoint, unsigned_token

pytestmark = pytest.mark.cluster


@pytest.fixture(scope="module")
def kafka(tmp_path_factory):
    program("mvn")
    with SecuredKafka(tmp_path_factory.mktemp("secured")) as broker:
        yield broker


class Site:
    """`plain` is the administrator's view. `secured` starts commands, which find their broker in their login."""

    def __init__(self, kafka, folder, stack):
        self.kafka, self.namespace, self.stack = kafka, f"n{free_port()}", stack
        self.plain = Deployment(kafka.bootstrap, "town", folder, stack, self.namespace)
        self.secured = Deployment(kafka.bootstrap, "town", folder, stack, self.namespace)
        self.secured.bootstrap, self.scenario = None, town_file(folder, leaf_cpu=400)
        Administrator(self.plain).create(*ALL, partitions=1)
        self._time = 0

    def user(self, role, acls=None):
        name = f"{self.namespace}-{role.name}"
        self.kafka.grant(name, self.namespace, list(roles.acls(role) if acls is None else acls))
        return name

    def controller(self, login):
        return self.secured.controller(self.scenario, env=os.environ | login).ready()

    def send_a_window(self):
        self._time += 10
        self.plain.send([arrive(self._time, f"v{self._time}"), tick(self._time + 5)])

    def wait_for_commands(self, count):
        wait_until(lambda: len(self.plain.records(topics.COMMANDS, settled_only=True)) == count, f"{count} commands")


@pytest.fixture
def site(kafka, tmp_path):
    with ExitStack() as stack:
        yield Site(kafka, tmp_path, stack)


def why_not_ready(controller):
    try:
        with urllib.request.urlopen(f"{controller.url}/readyz", timeout=30):
            return ""
    except HTTPError as error:
        with error:
            assert error.code == 503
            return error.read().decode()


@pytest.mark.parametrize("optional_too", [True, False], ids=["documented", "required"])
def test_every_role_works_with_exactly_its_acls(kafka, site, tmp_path, optional_too):
    users = {
        name: site.user(role, [acl for acl in roles.acls(role) if acl.required or optional_too])
        for name, role in roles.ROLES.items()
    }
    endpoint, mosquitto = site.stack.enter_context(TokenEndpoint()), site.stack.enter_context(Mosquitto(tmp_path))
    feed, secured = kafka.certificate(users["feed"]), site.secured
    extras = {"SCOPE": "kafka", "EXTENSIONS": "logicalCluster=lkc-1, identityPoolId=pool-2"}
    agent_login = kafka.oauth(**endpoint.settings(users["agent"]), **extras)
    _, agent = secured.start("agent", "--exec", "env", env=os.environ | agent_login)
    _, bridge = secured.start("bridge", "--mqtt", mosquitto.address, env=os.environ | kafka.scram(users["bridge"]))
    _, mqtt_agent = secured.start("agent", "--mqtt", mosquitto.address)
    controller = site.controller(kafka.scram(users["controller"]))

    trace = tmp_path / "trace.jsonl"
    trace.write_text("".join(json.dumps(event) + "\n" for event in (arrive(0, "car"), tick(1))))
    command = ["replay", site.scenario, "--trace", trace, "--speed", "max", *secured.flags()]
    if not optional_too:
        assert "cannot tell whether a live feed serves the region" in bupu(*command, env=feed, check=False).stderr
        command.append("--force")
    replay = bupu(*command, env=feed)
    site.wait_for_commands(1)
    (deploy,) = site.plain.messages(topics.COMMANDS)
    for log in (agent, mqtt_agent):
        wait_until(lambda log=log: '"deploy"' in log.read_text(), f"the deploy in {log}")
    bupu("drain", deploy["datacenter"], "--http", controller.address, *secured.flags(), env=feed)
    site.plain.send(tick(3))
    wait_until(lambda: '"drain"' in agent.read_text() or '"migrate"' in agent.read_text(), f"the move in {agent}")
    wait_until(lambda: mqtt_agent.read_text().count('"seq"') > 1, f"the move in {mqtt_agent}")

    assert '"car"' in bupu("record", *secured.flags(), env=kafka.scram(users["recorder"])).stdout

    for text in (controller.log.read_text(), agent.read_text(), bridge.read_text(), replay.stderr):
        assert ("is missing" in text) != optional_too, text
        assert ("so we cannot check that it has cleanup.policy" in text) != optional_too
        assert "horse" not in text
    assert "BUPU_BOOTSTRAP=" in agent.read_text() and "OAUTH_" not in agent.read_text()
    assert endpoint.granted == [{"grant_type": ["client_credentials"], "scope": ["kafka"]}]


@pytest.mark.parametrize("role", roles.ROLES.values(), ids=roles.ROLES)
def test_doctor_names_each_missing_right(kafka, site, role, monkeypatch):
    if topics.ENDPOINTS in role.topics:
        Administrator(site.plain).create(topics.ENDPOINTS, partitions=1)
    user = site.user(role)
    for variable, value in kafka.scram(user).items():
        monkeypatch.setenv(variable, value)

    def faults():
        cluster = Cluster(KafkaSettings.from_environment(namespace=site.namespace), role)
        report = asyncio.run(examine(cluster, Asked(None, (), None)))
        return [line for line in report.findings if line.level != "ok" and not line.text.startswith("not checked")]

    assert faults() == []
    for acl in roles.acls(role):
        kafka.revoke(user, site.namespace, [acl])
        (line,), name = faults(), site.plain.name(acl.name)
        assert (line.level, line.check) == ("error" if acl.required else "warning", "rights")
        assert f"the right {acl.operation} on {acl.resource.replace('-', ' ')} {name} is missing" in line.text
        assert f"User:{user} --operation {acl.operation} --{acl.resource} {name}" in line.text
        kafka.grant(user, site.namespace, [acl])


def test_doctor_makes_no_topic_where_the_broker_would_make_one_unasked(site):
    administrator = Administrator(site.plain)
    administrator.delete(topics.STATE)
    wait_until(lambda: not administrator.describe(topics.STATE), "the topic to go")
    assert f"topic {site.namespace}.state does not exist" in refusal("doctor", *site.plain.flags())
    assert not administrator.describe(topics.STATE)


def test_commands_name_the_missing_right(kafka, site, tmp_path):
    controller = "controller", "--scenario", site.scenario, "--http", "127.0.0.1:0"
    mosquitto = site.stack.enter_context(Mosquitto(tmp_path))
    for role, operation, name, command in (
        (roles.AGENT, "Read", topics.COMMANDS, ["agent"]),
        (roles.FEED, "Write", topics.EVENTS, ["drain", "a", "--scenario", site.scenario]),
        (roles.CONTROLLER, "Read", roles.CONTROLLER_GROUP, controller),
        (roles.CONTROLLER, "Write", roles.TRANSACTIONAL_PREFIX, controller),
        (roles.BRIDGE, "Read", roles.BRIDGE_GROUP, ["bridge", "--mqtt", mosquitto.address]),
    ):
        (acl,) = (acl for acl in roles.acls(role) if (acl.operation, acl.name) == (operation, name))
        user = site.user(role)
        kafka.revoke(user, site.namespace, [acl])
        process, log = site.secured.start(*command, env=os.environ | kafka.scram(user))
        assert process.wait(60) == 2
        assert f"the right {operation} on {acl.resource.replace('-', ' ')} {site.plain.name(name)}" in log.read_text()


def test_a_missing_topic_needs_the_right_to_create_it(kafka, site):
    administrator, user = Administrator(site.plain), site.user(roles.FEED)
    administrator.delete(topics.EVENTS)
    drain, login = ("drain", "a", "--scenario", site.scenario, *site.secured.flags()), kafka.scram(user)
    assert f"the right Create on topic {site.namespace}.events is missing" in refusal(*drain, env=login)
    kafka.grant(user, site.namespace, [roles.Acl("Create", "topic", topics.EVENTS, False, False)])
    bupu(*drain, env=login)
    assert len(site.plain.records(topics.EVENTS)) == 1


def test_readiness_outlasts_sessions_and_follows_a_revoked_right(kafka, site):
    user = site.user(roles.CONTROLLER)
    controller, sent = site.controller(kafka.scram(user, bits=256)), 0
    until = time.monotonic() + 3.5 * SESSION_SECONDS
    while time.monotonic() < until:
        site.send_a_window()
        sent += 1
        for _ in range(10):
            assert why_not_ready(controller) == ""
            time.sleep(0.1)
    site.wait_for_commands(sent)
    assert controller.metric("bupu_restores_total") == 1, controller.log.read_text()

    write = [roles.Acl("Write", "topic", topics.COMMANDS, False, True)]
    kafka.revoke(user, site.namespace, write)
    cause = f"the right Write on topic {site.namespace}.commands is missing"
    wait_until(lambda: cause in why_not_ready(controller), "/readyz to name the right")
    site.send_a_window()
    wait_until(lambda: cause in controller.log.read_text(), f"{controller.log} to name the right")
    kafka.grant(user, site.namespace, write)
    controller.ready()
    site.wait_for_commands(sent + 1)


def test_a_controller_outlives_its_tokens_and_an_outage_of_the_token_endpoint(kafka, site):
    endpoint = site.stack.enter_context(TokenEndpoint(lifetime=6))
    controller = site.controller(kafka.oauth(**endpoint.settings(site.user(roles.CONTROLLER))))
    _, agent = site.secured.start("agent", env=os.environ | kafka.oauth(**endpoint.settings(site.user(roles.AGENT))))
    site.send_a_window()
    wait_until(lambda: '"deploy"' in agent.read_text(), f"the deploy in {agent}")
    endpoint.status = 503
    wait_until(lambda: why_not_ready(controller), "the last token to expire")
    site.send_a_window()
    wait_until(lambda: "answered HTTP 503" in controller.log.read_text(), f"{controller.log} to name the cause")
    endpoint.status = 200
    controller.ready()
    wait_until(lambda: agent.read_text().count('"deploy"') == 2, f"the second deploy in {agent}")


def test_a_failed_login_is_explained_and_shows_no_secret(kafka, site, tmp_path):
    user, token_file = site.user(roles.AGENT), tmp_path / "token"
    doctor = "doctor", "--role", "agent", "--namespace", site.namespace

    def told(login):
        message = refusal(*doctor, env=login)
        assert "horse" not in message and "eyJ" not in message
        return message

    with TokenEndpoint() as endpoint:
        login = kafka.oauth(**endpoint.settings(user))
        assert f"refused client '{user}'" in told(login | {"BUPU_KAFKA_OAUTH_CLIENT_SECRET": "wrong-horse"})
    assert f"cannot reach the token endpoint {endpoint.url}" in told(login)
    token_file.write_text(unsigned_token(user, -50))
    assert f"rejected the OAuth token from {token_file} (invalid_token)" in told(kafka.oauth(TOKEN_FILE=token_file))
    token_file.write_text(unsigned_token(user, 600) + "\n")
    bupu(*doctor, env=kafka.oauth(TOKEN_FILE=token_file))
    assert "refused the password" in told(kafka.scram(user) | {"BUPU_KAFKA_PASSWORD": "wrong-horse"})
    assert "does not offer the SASL mechanism PLAIN" in told(kafka.scram(user) | {"BUPU_KAFKA_SASL_MECHANISM": "PLAIN"})
    assert "TLS and SASL settings" in told(kafka.certificate(user) | {"BUPU_KAFKA_CERT_FILE": ""})


def test_doctor_checks_the_transactional_id_of_a_regions_endpoints(kafka, site):
    Administrator(site.plain).create(topics.ENDPOINTS, partitions=1)
    login = kafka.scram(user := site.user(roles.ENDPOINTS))
    command = "doctor", "--role", "endpoints", *site.secured.flags()
    assert f"transactional id {site.namespace}.town/endpoints is missing" in refusal(*command, env=login)
    kafka.grant(user, site.namespace, list(roles.acls(roles.CONTROLLER)))
    bupu(*command, env=login)


def test_the_lookup_needs_only_to_read_its_topic(kafka, site, tmp_path):
    commit(site.plain.kafka, answer("car", 1))
    needed = [acl for acl in roles.acls(roles.LOOKUP) if acl.required]
    login = kafka.scram(user := site.user(roles.LOOKUP, needed))
    with running_lookup(
        KafkaSettings(login["BUPU_BOOTSTRAP"], namespace=site.namespace), tmp_path, env=login
    ) as lookup:
        assert lookup.ready().ask("car").status == 200
        kafka.revoke(user, site.namespace, needed)
        missing = f"the right Read on topic {site.namespace}.endpoints is missing"
        wait_until(lambda: missing in lookup.get("/readyz").body, "the cause")
        assert missing in refusal("lookup", "--http", "127.0.0.1:0", "--namespace", site.namespace, env=login)
        commit(site.plain.kafka, answer("car", 2))
        kafka.grant(user, site.namespace, needed)
        assert lookup.ask("car", after=1).body["version"] == 2
