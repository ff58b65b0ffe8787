"""Act on the controller's commands. Read in this order:

1. `stream`: the client. It gets its records from `command_reader`, and sends `answers`.
2. `reference`: the agent. It uses `reconcile` to catch up, `program` to act, and `state_file` to remember.
   `hints` notices a misspelt name.
3. `work`: the agent that works on many chains at once. `kubernetes` runs them as pods.
4. `mqtt`: the same commands and answers over MQTT.

The names exported here are public and stay.
"""

from bupu_agents.command_reader import GapError
from bupu_agents.stream import CommandStream

__all__ = ["CommandStream", "GapError"]
