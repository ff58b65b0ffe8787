"""What the fixture `state-v4-seats.json` was made from: two services, each in the middle of a rollout."""

import json

from bupu_schemas import Arrive, Handover, Tick
from bupu_schemas.scenario import Service
from tests.service.kafka.test_state_log import Topics
from tests.support.regions import town


def region(revision):
    common = {"target_delay_ms": 6, "vcpus": 1, "compute_ms": 2, "start_seconds": 2, "revision": revision}
    return town(100, (Service(name="map", seats=2, **common), Service(name="own", **common)))


def amid_rollouts():
    topics, arrivals = Topics(), [Arrive(0, name, "a", services=("map", "own")) for name in "xyz"]
    for revision, events in (("1", [*arrivals, Tick(5)]), ("2", [Handover(5.5, "z", "c"), Tick(6)])):
        topics.send(region(revision), events)
        topics.run(region(revision))
    return topics


if __name__ == "__main__":
    stored = amid_rollouts()
    print(json.dumps({"records": len(stored.events), "state": {k.decode(): v.hex() for k, v in stored.state.items()}}))
