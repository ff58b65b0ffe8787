"""Act on the controller's commands.

    Kafka or MQTT ──> follower ──> wanted copies ──> agent ──> a program, or pods
                                                       └──> reports ──> answers

Read in this order:

1. `wanted`: what a command asks of each copy. `wanted_copies` keeps that, and mends it after missed commands.
2. `follower`: hands an agent those changes. Over Kafka it reads `stream`, the client. `mqtt` has the other follower.
3. `work`: the agent, whose `compare` finds what to start, resize and stop. `kubernetes` does that with pods.
4. `reports`: what the agent says of its work. `answers` wraps those, and sends them to the controller.

The names exported here are public and stay.
"""

from bupu_agents.command_reader import GapError
from bupu_agents.stream import CommandStream

__all__ = ["CommandStream", "GapError"]
