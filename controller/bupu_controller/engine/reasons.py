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
    "failed",
    "down",
    "ready",
    "seats",
    "revision",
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
    FAILED,
    DOWN,
    READY,
    SEATS,
    REVISION,
) = range(len(REASONS))

BY_CHOICE = (RESHUFFLE, MAKE_ROOM, OPTIMISE)
"""Reasons for moving a chain that could have stayed."""

_FORCED = (HANDOVER, TRAFFIC, DRAIN, CAPACITY, SCENARIO, FAILED, DOWN)

REASONS_BY_TYPE = {
    DEPLOY: (ARRIVAL, RETRY, STANDBY, SEATS, REVISION),
    MIGRATE: (*_FORCED, *BY_CHOICE, RETRY),
    RESIZE: (HANDOVER, TRAFFIC, SCENARIO, READY, FAILED, RETRY),
    RELEASE: (DEPARTURE, UNSERVED, RESET, IDLE, STANDBY, *_FORCED, *BY_CHOICE, RETRY, SEATS, REVISION),
}
