"""What `tests/fixtures/state-v3-endpoints.json` and `state-v4-endpoints.json` were made from."""

import json

from bupu_schemas import Arrive, Done, Forecast, Handover, Tick
from tests.engine.test_availability import with_standbys
from tests.service.kafka.test_state_log import Topics

LATER = [Tick(time) for time in range(7, 40)]


def region():
    return with_standbys(acknowledgements=True, endpoints=True, linger=5)


def run():
    """A standby serves v, whose main chain lingers in the west. A forecast for w has yet to start a standby."""
    topics = Topics()

    def send(events, time):
        topics.windows.clear()
        topics.send(region(), events, time)
        topics.run(region())
        starts = [c for window in topics.windows for c in window.commands if c.type == "deploy"]
        return [Done(c.seq, c.chain, c.vehicle, c.datacenter, endpoint=f"{c.datacenter}:{c.chain}") for c in starts]

    done = send([Arrive(0, "v", "a", "near"), Arrive(0, "w", "b", "near"), Tick(1)], 1)
    done = send([*done, Forecast(1, "v", "c", 4), Forecast(1, "w", "c", 30), Tick(3)], 3)
    send([*done, Tick(5), Handover(5.5, "v", "c"), Tick(6)], 6)
    return topics


if __name__ == "__main__":
    stored = run()
    print(json.dumps({"records": len(stored.events), "state": {k.decode(): v.hex() for k, v in stored.state.items()}}))
