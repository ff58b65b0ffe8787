"""A copy is one instance of a chain on one datacenter. These are its fields.

A vehicle's `main` copy is where its chain was last sent. An `old` one is the last that was ready before, and a
`standby` is a further chain. A main copy that is simply ready has no row, since the fleet's row says it all. It keeps
one while another copy of its vehicle serves or lingers.
"""

from math import inf
from typing import Any

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Ints, Records

ROLES = "main", "old", "standby"
MAIN, OLD, STANDBY = range(len(ROLES))
STATES = "starting", "ready", "failed", "stopping", "gone"
STARTING, READY, FAILED, STOPPING, GONE = range(len(STATES))
WANTED = STARTING, READY, FAILED
"""The states of a copy that has not been told to stop."""
COPY = np.dtype(
    [
        ("chain", "<i8"),
        ("seq", "<i8"),  # of the command that started or stopped it; 0 until the window's commands are numbered
        ("kept_by", "<i8"),  # for an old copy: the seq of the migration that told its agent to keep it
        ("slack", "<i8"),  # the round trip, in ns, that its CPU tolerates under its vehicle's load
        ("since", "<f8"),  # this and the next, on the feed's clock: when it can answer requests
        ("until", "<f8"),
        ("served_until", "<f8"),  # infinite if requests go to it, and finite while it lingers: see `linger`
        ("started_at", "<f8"),  # on the feed's clock
        ("waiting_since", "<f8"),  # for an answer, in real time
        ("chance", "<f4"),  # that the standby is needed soon, as the policy saw it
        ("slot", "<i4"),  # NOWHERE once its vehicle has gone
        ("host", "<i4"),
        ("allocation", "<i4"),
        ("units", "<i4"),
        ("for_poa", "<i4"),  # from where the standby was sized to serve
        ("service", "<i4"),  # NOWHERE if the scenario no longer has it
        ("role", "<i1"),
        ("state", "<i1"),
        ("number", "<i1"),  # among its vehicle's standbys
        ("restarted", "?"),  # by its agent, with no command
        ("stuck", "?"),  # its stop has failed, or got no answer in time
    ],
    align=True,
)
AS_IN_THE_FLEET = "chain", "host", "allocation", "slack"
"""The fields that a main copy shares with its vehicle's row."""


def new_copies(count: int, **fields: Any) -> Records:
    """Main copies that are starting, but for these fields."""
    copies = np.zeros(count, COPY)
    for name, value in ({"since": inf, "until": inf, "served_until": -inf, "for_poa": NOWHERE} | fields).items():
        copies[name] = value
    return copies


def main_copies(chains: Records, slots: Ints, **fields: Any) -> Records:
    """Of the vehicles in these slots, whose rows in the fleet are `chains`."""
    same = {name: chains[name] for name in AS_IN_THE_FLEET}
    return new_copies(len(slots), slot=slots, units=chains["held"], **same, **fields)
