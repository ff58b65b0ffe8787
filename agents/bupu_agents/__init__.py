"""Act on the controller's commands. Read in this order:

1. `stream`: the client, which starts from the running chains that `placements` reads.
2. `reference`: the agent. It uses `reconcile` to catch up, `program` to act, and `state_file` to remember.
3. `mqtt`: the same commands over MQTT.

The names exported here are public and stay.
"""

from bupu_agents.stream import CommandStream, GapError

__all__ = ["CommandStream", "GapError"]
