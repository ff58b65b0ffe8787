"""What the fixture `state-v4.json` was made from."""

import json

from bupu_schemas import Tick
from tests.engine.feed.test_sources import seconds
from tests.service.kafka.test_state_log import Topics
from tests.support.regions import town

if __name__ == "__main__":
    topics = Topics()
    topics.send(
        town(),
        seconds(0, 3, A={"v": "a", "w": "c"}, B={}) + seconds(3, 6, A={"v": "a", "w": "c"}, B={"v": "b"}) + [Tick(6)],
    )
    topics.run(town())
    print(json.dumps({"records": len(topics.events), "state": {k.decode(): v.hex() for k, v in topics.state.items()}}))
