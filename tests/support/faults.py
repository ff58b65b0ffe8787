"""Disturb a replay. The tests run these briefly on the grid city, and `make faults` at length on the real ones."""

import math
import random
import signal
import time
from collections import Counter

import msgspec

from bupu_producers.scenario.load import load_scenario
from bupu_producers.traces.formats import TraceOptions
from bupu_producers.traces.open import open_trace
from bupu_schemas import topics
from tests.support.processes import bupu, bupu_json, end, free_port, wait_until
from tests.support.real_feeds import damaged


def _windows_done(controller, count, **labels):
    wait_until(
        lambda: controller.metric("bupu_windows_total", **labels) >= count, f"{count} windows; see {controller.log}"
    )


def kill_repeatedly(deployment, scenario, flags, kills, seed, longest_life):
    """Kill -9 at random moments while there is work to do: mostly among windows, sometimes while it restores.

    Returns the last window committed at each kill.
    """
    draw, port, reached = random.Random(seed), free_port(), []
    for _ in range(kills):
        controller = deployment.controller(scenario, *flags, port=port)
        if draw.random() < 0.2:
            wait_until(
                lambda log=controller.log: "assigned" in log.read_text() or "bupu:" in log.read_text(), "the assignment"
            )
            assert controller.process.poll() is None, controller.log.read_text()
            time.sleep(draw.uniform(0, 0.3))
        else:
            controller.ready()
            if not any(window is not None for window in reached):  # a new region first reads past the others' events
                _windows_done(controller, 1)
            time.sleep(draw.uniform(0, longest_life))
        controller.kill()
        reports = deployment.messages(topics.WINDOWS, settled_only=True)
        reached.append(reports[-1]["window"] if reports else None)
    deployment.controller(scenario, *flags, port=port)
    return reached


def restart_broker(kafka, controller):
    _windows_done(controller, 5)
    kafka.kill()
    wait_until(lambda: not controller.is_ready(), "the controller to show that it is not ready")
    time.sleep(3)
    kafka.start()


def _more_windows(controller):
    _windows_done(controller, controller.metric("bupu_windows_total") + 5)


def _seconds_without(kafka, controller, disturb):
    """From the disturbance until windows commit without the broker. Then heal the cluster."""
    _more_windows(controller)
    began = time.monotonic()
    disturb()
    time.sleep(1)  # a commit that was under way proves nothing
    _more_windows(controller)
    seconds = time.monotonic() - began
    kafka.heal()
    return round(seconds, 1)


def kill_broker(kafka, controller, broker):
    """Returns the seconds until windows commit again."""
    return _seconds_without(kafka, controller, broker.kill)


def freeze_broker(kafka, controller, broker):
    """Returns the seconds until windows commit again."""
    return _seconds_without(kafka, controller, broker.freeze)


def restart_in_turn(kafka, controller):
    for broker in kafka.brokers:
        _seconds_without(kafka, controller, broker.stop)


def restart_cluster(kafka, controller):
    _windows_done(controller, 5)
    for broker in kafka.brokers:
        broker.kill()
    wait_until(lambda: not controller.is_ready(), "the controller to show that it is not ready")
    kafka.heal()


def freeze_replace_and_thaw(deployment, scenario, flags):
    """Returns both controllers, once the thawed one knows that it has been replaced."""
    frozen = deployment.controller(scenario, *flags)
    _windows_done(frozen, 5)
    frozen.process.send_signal(signal.SIGSTOP)
    try:
        replacement = deployment.controller(scenario, *flags)
        _windows_done(replacement, 5)
    finally:
        frozen.process.send_signal(signal.SIGCONT)
    wait_until(lambda: frozen.is_ready() and frozen.metric("bupu_region_running") == 0, "the thawed one to stand by")
    return frozen, replacement


def two_instances(deployment, scenarios, flags=()):
    """Returns the two controllers, once each runs one of the two regions."""
    pair = [deployment.controller(scenarios[0], "--scenario", scenarios[1], *flags) for _ in range(2)]
    wait_until(
        lambda: all(c.is_ready() and c.metric("bupu_region_running") == 1 for c in pair), "the regions to be spread"
    )
    return pair


def kill_one(victim, survivor):
    """Returns the seconds until the survivor runs both regions."""
    _windows_done(victim, 5)
    began = time.monotonic()
    victim.kill()
    survivor.wait_for("bupu_region_running", 2)
    return time.monotonic() - began


def damage_feed_and_kill(deployment, scenario, flags, kills, until=math.inf, longest_life=0.2):
    """Lose 2% of the events and send 5% again up to 40 s late. Returns the live and the simulated command logs."""
    steps = open_trace(load_scenario(scenario), TraceOptions(until=until))
    clean = [event for step in steps for event in step.events]
    events = damaged(1, clean, lost=0.02, repeated=0.05, delayed=0, wrong_clock=0, most_delay=40)
    last = int(max(event.time for event in events)) + 2
    records = (events[first : first + 500] for first in range(0, len(events), 500))
    deployment.controller(scenario, *flags).ready().kill()  # it has made the topics
    deployment.send(*map(msgspec.json.encode, records), {"type": "tick", "time": last})
    reached = kill_repeatedly(deployment, scenario, flags, kills, seed=1, longest_life=longest_life)
    live, recording = deployment.committed(last - 1), deployment.folder / "feed.jsonl"
    bupu("record", *deployment.flags(), "--out", recording)
    repairs = sum((Counter(report.get("repairs")) for report in deployment.messages(topics.WINDOWS)), Counter())
    simulated = deployment.simulated(scenario, *flags, "--trace", recording)
    return {"live": live, "simulated": simulated, "repairs": repairs, "last_window_at_each_kill": reached}


def fail_and_kill(deployment, scenario, flags, kills, longest_life=1.0):
    """Replay to agents of which one fails often and one is killed for a while, and kill the controller again and again.

    Returns the live and the simulated command logs.
    """
    flags, until = (*flags, "--acknowledgements", "--agent-timeout", 6), 60
    controller = deployment.controller(scenario, *flags)
    wait_until(controller.is_ready, "the controller to compile", 300)
    names = load_scenario(scenario, vehicles=flags[flags.index("--vehicles") + 1]).region.topology.names

    def agent(chosen, *more):
        return deployment.start("agent", "--acknowledge", *(f"--datacenter={name}" for name in chosen), *more)[0]

    agents = [
        agent(names[:1]),
        agent(names[1::2]),
        agent(names[2::2], "--retries=0", "--exec", "grep -qv seq.:[0-9]*[37],"),
    ]
    deployment.start("replay", scenario, *flags, "--speed", 1.5, "--until", until)
    _windows_done(controller, 5)
    end(agents[0])
    controller.kill()
    reached = kill_repeatedly(deployment, scenario, flags, kills, seed=2, longest_life=longest_life)
    deployment.committed(until - 1)
    for process in agents:
        end(process)
    marker = {"type": "nonsense"}  # its dead letter shows that all before it has been read
    deployment.send(marker)
    wait_until(lambda: deployment.records(topics.DEAD_LETTERS), "the controller to catch up")
    live, recording = [record.value for record in deployment.records(topics.COMMANDS)], deployment.folder / "feed.jsonl"
    bupu("record", *deployment.flags(), "--out", recording)
    simulated = deployment.simulated(scenario, *flags, "--trace", recording)
    answers = bupu_json("simulate", scenario, *flags, "--trace", recording)["answers"]
    return {"live": live, "simulated": simulated, "last_window_at_each_kill": reached, "answers": answers}
