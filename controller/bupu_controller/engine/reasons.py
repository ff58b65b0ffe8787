"""Command types and reasons as small numbers. Stored state holds the reasons' numbers: only ever append."""

TYPES = ("deploy", "migrate", "resize", "release")
DEPLOY, MIGRATE, RESIZE, RELEASE = range(len(TYPES))

REASONS = (
    "arrival",
    "handover",
    "traffic",
    "departure",
    "drain",
    "capacity",
    "scenario",
    "retry",
    "unserved",
    "reset",
    "reshuffle",
    "make-room",
    "optimise",
    "idle",
    "standby",
)
(
    ARRIVAL,
    HANDOVER,
    TRAFFIC,
    DEPARTURE,
    DRAIN,
    CAPACITY,
    SCENARIO,
    RETRY,
    UNSERVED,
    RESET,
    RESHUFFLE,
    MAKE_ROOM,
    OPTIMISE,
    IDLE,
    STANDBY,
) = range(len(REASONS))

BY_CHOICE = (RESHUFFLE, MAKE_ROOM, OPTIMISE)
"""Reasons for moving a chain that could have stayed."""

REASONS_BY_TYPE = {
    DEPLOY: (ARRIVAL, RETRY, STANDBY),
    MIGRATE: (HANDOVER, TRAFFIC, DRAIN, CAPACITY, SCENARIO, *BY_CHOICE),
    RESIZE: (HANDOVER, TRAFFIC, SCENARIO),
    RELEASE: (DEPARTURE, UNSERVED, RESET, IDLE, SCENARIO, STANDBY, HANDOVER, TRAFFIC, DRAIN, CAPACITY, *BY_CHOICE),
}
