"""What each kind of client needs of Kafka. The checks at start, `bupu doctor` and the docs all read these tables."""

from collections.abc import Iterator
from typing import NamedTuple

from bupu_schemas import topics

READ, WRITE, DESCRIBE_CONFIGS = "Read", "Write", "DescribeConfigs"
CONTROLLER_GROUP, BRIDGE_GROUP, TRANSACTIONAL_PREFIX = "bupu.controllers", "bupu.bridge", "bupu."
ENDPOINTS_SUFFIX = "/endpoints"
"""After a region's transactional id, for the transactions that write its answers."""


class Role(NamedTuple):
    name: str
    topics: dict[str, tuple[str, ...]]
    """The operations that it cannot do without."""
    checks_by_reading: tuple[str, ...] = ()
    """Topics that it also reads if it may, so that it repeats nothing."""
    group: str | None = None
    transactional: bool = False


CONTROLLER = Role(
    "controller",
    {
        topics.EVENTS: (READ,),
        topics.COMMANDS: (WRITE,),
        topics.WINDOWS: (WRITE,),
        topics.DEAD_LETTERS: (WRITE,),
        topics.PLACEMENTS: (WRITE,),
        topics.STATE: (READ, WRITE),
    },
    checks_by_reading=(topics.COMMANDS, topics.WINDOWS, topics.PLACEMENTS),
    group=CONTROLLER_GROUP,
    transactional=True,
)
ENDPOINTS = Role("endpoints", {topics.ENDPOINTS: (READ, WRITE)})
"""What a controller with --endpoints needs beside its own rights."""
LOOKUP = Role("lookup", {topics.ENDPOINTS: (READ,)})
"""The lookup's, and what the bridge needs beside its own rights to push the answers."""
FEED = Role("feed", {topics.EVENTS: (WRITE,)}, checks_by_reading=(topics.EVENTS,))
AGENT = Role("agent", {topics.COMMANDS: (READ,), topics.PLACEMENTS: (READ,)})
ANSWERS = Role("answers", {topics.EVENTS: (WRITE,)})
"""What an agent that acknowledges needs beside its own rights, and so does the bridge for its agents."""
BRIDGE = Role("bridge", AGENT.topics, group=BRIDGE_GROUP)
RECORDER = Role("recorder", {topics.EVENTS: (READ,), topics.WINDOWS: (READ,)})
REPORTER = Role("reporter", {topics.WINDOWS: (READ,)})
ROLES = {role.name: role for role in (CONTROLLER, ENDPOINTS, LOOKUP, FEED, AGENT, ANSWERS, BRIDGE, RECORDER, REPORTER)}


def controller(*, endpoints: bool) -> Role:
    return CONTROLLER._replace(topics=CONTROLLER.topics | ENDPOINTS.topics) if endpoints else CONTROLLER


class Acl(NamedTuple):
    operation: str
    resource: str
    """topic, group or transactional-id, as `kafka-acls.sh` has them."""
    name: str
    """In the default namespace."""
    prefixed: bool
    required: bool
    """Without one that is not, a check is left out, with a warning."""


def acls(role: Role) -> Iterator[Acl]:
    for topic, operations in role.topics.items():
        yield from (Acl(operation, "topic", topic, False, True) for operation in operations)
    yield from (Acl(READ, "topic", topic, False, False) for topic in role.checks_by_reading)
    yield from (Acl(DESCRIBE_CONFIGS, "topic", topic, False, False) for topic in role.topics)
    if role.group:
        yield Acl(READ, "group", role.group, role.group == BRIDGE_GROUP, True)
    if role.transactional:
        yield Acl(WRITE, "transactional-id", TRANSACTIONAL_PREFIX, True, True)
