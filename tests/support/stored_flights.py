"""What the fixtures `state-v*-flights.json` were made from: the same run, each by the release of its version."""

import json

from bupu_schemas import Arrive, Done, Drain, Handover, Heartbeat, Tick
from tests.engine.test_availability import shuttle, with_standbys
from tests.service.kafka.test_state_log import Topics


def region():
    return with_standbys(acknowledgements=True, leaf_cpu=200)


def run():
    """Vehicle v has a ready standby, m is in flight from the drained root, and n awaits its first copy."""
    topics = Topics()

    def send(events, time):
        topics.windows.clear()
        topics.send(region(), events, time)
        topics.run(region())
        return [command for window in topics.windows for command in window.commands]

    send([Arrive(0, "m", "c", "far"), *shuttle(59)[:1], Heartbeat()], 0)
    for time in range(1, 59):
        moves = [event for event in shuttle(59) if isinstance(event, Handover) and event.time == time]
        starts = [command for command in send([Tick(time)], time) if command.type in ("deploy", "migrate")]
        send([*(Done(c.seq, c.chain, c.vehicle, c.datacenter) for c in starts), *moves], time)
    return topics, send([Drain("root"), Arrive(58, "n", "b", "edge"), Tick(59)], 59)


if __name__ == "__main__":
    stored, last = run()
    state = {key.decode(): value.hex() for key, value in stored.state.items()}
    flights = [[c.seq, c.chain, c.vehicle, c.datacenter] for c in last]
    print(json.dumps({"records": len(stored.events), "flights": flights, "state": state}))
