"""What to start, resize and stop, for each role that a copy may have."""

import pytest

from bupu_agents.wanted import Role
from bupu_agents.work.compare import Running, compare

READY, STARTING = Running("ready", "a", True, True), Running("starting", "a", False, True)
SMALL, DEAD = Running("small", "a", True, False), Running("dead", "a", False, True, is_dead=True)
REPLACED = SMALL._replace(replaced_for=5)


@pytest.mark.parametrize(
    ("role", "running", "start", "resize", "stop"),
    [
        (Role.MAIN, [], ["a"], [], []),
        (Role.MAIN, [STARTING], [], [], []),
        (Role.MAIN, [SMALL], [], ["a"], []),
        (Role.MAIN, [STARTING, READY], [], [], ["starting"]),
        (Role.MAIN, [READY._replace(datacenter="b")], ["a"], [], ["ready"]),
        (Role.MAIN, [REPLACED], ["a"], [], []),
        (Role.MAIN, [REPLACED, STARTING], [], [], []),
        (Role.MAIN, [REPLACED, READY], [], [], ["small"]),
        (Role.MAIN, [REPLACED._replace(replaced_for=0), STARTING], [], [], ["small"]),
        (Role.MAIN, [REPLACED._replace(is_ready=False), STARTING], [], [], ["small"]),
        (Role.OLD, [], [], [], []),
        (Role.OLD, [STARTING], [], [], []),
        (Role.OLD, [STARTING, SMALL], [], [], ["starting"]),
        (Role.OLD, [DEAD], [], [], ["dead"]),
        (Role.FOUND, [SMALL, DEAD], [], [], []),
        (Role.STOPPING, [READY, STARTING], [], [], ["ready", "starting"]),
    ],
)
def test_the_difference(role, running, start, resize, stop):
    difference = compare({"a": role}, running)
    assert (difference.start, difference.resize, difference.stop) == (start, resize, stop)
