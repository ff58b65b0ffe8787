"""`make faults`: disturb replays of the real cities on three brokers, and compare the commands with a simulation's."""

import argparse
import json
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from bupu_schemas import topics
from tests.support import faults
from tests.support.audit import audit
from tests.support.deployment import Deployment, RunningController
from tests.support.three_brokers import ThreeBrokers

_LAST_WINDOW = 30599
_LEAF_CPU = {"luxembourg": 134, "monaco": 1260}
Result = dict[str, object]


def _compare(deployment: Deployment, city: str, flags: list[str]) -> Result:
    committed = deployment.committed(_LAST_WINDOW, city)
    if committed != deployment.simulated(city, *flags, region=city):
        raise SystemExit(f"the commands of {city} differ from the simulation's")
    result: Result = {"commands": len(committed), "equal_to_simulation": True}
    if os.environ.get("BUPU_TEST_AUDIT"):
        (log := deployment.folder / "committed.jsonl").write_bytes(b"\n".join(committed))
        result["audit"] = audit(city, log, _LEAF_CPU[city])
    return result


def kills(deployment: Deployment, _: ThreeBrokers, flags: list[str]) -> Result:
    deployment.replay("luxembourg")
    reached = faults.kill_repeatedly(deployment, "luxembourg", flags, 50, seed=1, longest_life=0.3)
    if reached[-1] == _LAST_WINDOW:
        raise SystemExit("the trace ended before the last kill, which then proved nothing")
    return {"last_window_at_each_kill": reached, **_compare(deployment, "luxembourg", flags)}


def _during_replay(
    deployment: Deployment, flags: list[str], disturb: Callable[[RunningController], Result], speed: int = 10
) -> Result:
    """The replay is paced, so that the feed meets the fault too."""
    controller = deployment.controller("luxembourg", *flags).ready()
    replay, log = deployment.start("replay", "luxembourg", "--speed", speed)
    result = disturb(controller)
    if replay.wait() != 0:
        raise SystemExit(f"the replay failed: {log.read_text()}")
    return {**result, **_compare(deployment, "luxembourg", flags)}


def broker(deployment: Deployment, kafka: ThreeBrokers, flags: list[str]) -> Result:
    """All three brokers are killed at once, and started again."""

    def disturb(controller: RunningController) -> Result:
        faults.restart_cluster(kafka, controller)
        return {}

    return _during_replay(deployment, flags, disturb)


def leader(deployment: Deployment, kafka: ThreeBrokers, flags: list[str]) -> Result:
    def disturb(controller: RunningController) -> Result:
        return {"seconds": faults.kill_broker(kafka, controller, kafka.leader(topics.COMMANDS, "luxembourg"))}

    return _during_replay(deployment, flags, disturb)


def coordinator(deployment: Deployment, kafka: ThreeBrokers, flags: list[str]) -> Result:
    def disturb(controller: RunningController) -> Result:
        return {"seconds": faults.kill_broker(kafka, controller, kafka.transaction_coordinator())}

    return _during_replay(deployment, flags, disturb)


def frozen_broker(deployment: Deployment, kafka: ThreeBrokers, flags: list[str]) -> Result:
    def disturb(controller: RunningController) -> Result:
        return {"seconds": faults.freeze_broker(kafka, controller, kafka.leader(topics.EVENTS, "luxembourg"))}

    return _during_replay(deployment, flags, disturb)


def rolling_restart(deployment: Deployment, kafka: ThreeBrokers, flags: list[str]) -> Result:
    def disturb(controller: RunningController) -> Result:
        faults.restart_in_turn(kafka, controller)
        return {}

    return _during_replay(deployment, flags, disturb, speed=5)


def freeze(deployment: Deployment, _: ThreeBrokers, flags: list[str]) -> Result:
    deployment.replay("luxembourg")
    faults.freeze_replace_and_thaw(deployment, "luxembourg", flags)
    return _compare(deployment, "luxembourg", flags)


def takeover(deployment: Deployment, _: ThreeBrokers, flags: list[str]) -> Result:
    deployment.region = None
    pair = faults.two_instances(deployment, list(_LEAF_CPU), flags)
    for city in _LEAF_CPU:
        deployment.start("replay", city, "--speed", "20")
    return {
        "seconds": round(faults.kill_one(*pair), 1),
        **{city: _compare(deployment, city, flags) for city in _LEAF_CPU},
    }


def damaged_feed(deployment: Deployment, _: ThreeBrokers, flags: list[str]) -> Result:
    deployment.region = "monaco"
    outcome = faults.damage_feed_and_kill(deployment, "monaco", flags, kills=12, longest_life=2)
    if (live := outcome.pop("live")) != outcome.pop("simulated"):
        raise SystemExit("the commands differ from those simulated on the recording")
    return {"commands": len(live), "equal_to_simulation": True, **outcome}


def main() -> None:
    trials: dict[str, Callable[[Deployment, ThreeBrokers, list[str]], Result]] = {
        trial.__name__: trial
        for trial in (
            kills,
            freeze,
            takeover,
            broker,
            leader,
            coordinator,
            frozen_broker,
            rolling_restart,
            damaged_feed,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=trials, action="append")
    parser.add_argument("--policy", default="bupu")
    args = parser.parse_args()
    for name in args.only or trials:
        folder = Path(tempfile.mkdtemp(prefix="bupu-faults-"))
        with ThreeBrokers(folder) as kafka, ExitStack() as stack:
            kafka.heal()
            deployment = Deployment(kafka.bootstrap, "luxembourg", folder, stack)
            print(json.dumps({name: trials[name](deployment, kafka, ["--policy", args.policy])}), flush=True)
        shutil.rmtree(folder)  # a trial that fails leaves its logs


if __name__ == "__main__":
    main()
