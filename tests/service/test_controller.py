"""A running controller, fed as a user's own producer would feed it."""

import pytest

from bupu_schemas import topics
from tests.support.processes import BUPU, http_get, running, wait_until
from tests.support.regions import arrive, tick, town_file


def test_surges_show_in_the_metrics(deployment):
    controller = deployment.controller(town_file(deployment.folder)).ready()
    assert http_get(f"{controller.url}/healthz") == "ok\n"
    surges = [
        {"type": "traffic", "time": time, "vehicle": "v", "load": load} for time, load in enumerate((0.5, 1.2, 2), 1)
    ]
    deployment.send(arrive(0, "v") | {"colour": "red"}, [*surges, tick(5)])
    controller.wait_for("bupu_windows_total", 5)
    assert controller.metric("bupu_commands_total", type="resize", reason="traffic") == 1
    assert controller.metric("bupu_commands_total", type="migrate", reason="traffic") == 1
    assert controller.metric("bupu_unserved_chains", service="near") == 1
    assert controller.metric("bupu_sla_violations_total") == 2
    assert controller.metric("bupu_sla_violation_seconds_total") == 3
    assert controller.metric("bupu_cost_total", part="migration") == 600


def test_a_quiet_live_feed_has_its_window_closed_after_the_grace(deployment):
    deployment.controller(town_file(deployment.folder), "--grace", "0.1").ready()
    deployment.send(arrive(7.5, "v"))
    deployment.committed(7)
    assert [(c["type"], c["window"]) for c in deployment.messages(topics.COMMANDS)] == [("deploy", 7)]


@pytest.mark.long
def test_a_slow_replay_gives_the_same_commands_however_short_the_grace(deployment):
    settings = "--period", "2", "--vehicles", "100"
    deployment.controller("grid", *settings, "--grace", "0").ready()
    deployment.replay("grid", *settings, "--until", "3", "--speed", "0.4")
    assert deployment.committed(2) == deployment.simulated("grid", *settings, "--until", "3")


def test_a_trace_can_be_replayed_twice_into_one_controller(deployment):
    controller = deployment.controller("grid").ready()
    for _ in range(2):
        deployment.replay("grid", "--until", "15")
    controller.wait_for("bupu_windows_total", 31)
    commands = deployment.messages(topics.COMMANDS)
    resets = [number for number, command in enumerate(commands) if command["reason"] == "reset"]
    first, second = commands[: resets[0]], commands[resets[-1] + 1 :]
    assert len(resets) == 2000 and [command["seq"] for command in commands] == list(range(1, len(commands) + 1))
    assert [c | {"seq": 0, "chain": 0} for c in first] == [c | {"seq": 0, "chain": 0} for c in second]
    assert controller.metric("bupu_bad_events_total") == controller.metric("bupu_late_events_total") == 0


def test_regions_that_share_every_partition_are_not_mixed_up(deployment, cluster):
    first = deployment.region
    place = cluster.partition(topics.COMMANDS, first)
    second = next(
        name for name in (f"{first}/{n}" for n in range(999)) if cluster.partition(topics.COMMANDS, name) == place
    )
    files = [town_file(deployment.folder, name=name) for name in ("1.toml", "2.toml")]
    for path, name in zip(files, (first, second), strict=True):
        path.write_text(path.read_text().replace('"town"', f'"{name}"'))
    deployment.region = None
    controller = deployment.controller(files[0], "--scenario", files[1]).ready()
    deployment.send([arrive(0, "v", "a"), tick(1)], key=first)
    deployment.send([arrive(500, "v", "c"), tick(502)], key=second)
    wait_until(lambda: controller.metric("bupu_windows_total") == 3, "the windows")
    assert controller.metric("bupu_cost_total", region=second) == pytest.approx(
        2 * controller.metric("bupu_cost_total", region=first)
    )
    for name, datacenter in ((first, b'"west"'), (second, b'"east"')):
        (command,) = deployment.committed(0, name)
        assert datacenter in command and b'"seq":1,' in command


def test_the_grace_serves_a_replay_that_runs_late_beside_another_regions_steady_feed(deployment):
    controller = deployment.controller("grid", "--vehicles", "50", "--grace", "0.1").ready()
    deployment.send([arrive(900, "early", "0", "standard"), tick(901)])
    deployment.start("replay", "grid", "--vehicles", "50", "--speed", "0.5", "--no-reset", "--force")
    busy = [
        *BUPU,
        "replay",
        "grid",
        "--vehicles",
        "50",
        "--speed",
        "200",
        "--loop",
        "--bootstrap",
        deployment.bootstrap,
    ]
    with running([*busy, "--region", f"{deployment.region}-busy"]):
        wait_until(lambda: controller.metric("bupu_commands_total", type="deploy") >= 51, "the late arrivals", 45)
    assert controller.metric("bupu_late_events_total") >= 50
