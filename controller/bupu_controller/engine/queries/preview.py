"""What an operator's action would do, tried on a copy of the state."""

import numpy as np

from bupu_controller.engine.commands import look_up
from bupu_controller.engine.copies.rows import STANDBY, STARTING
from bupu_controller.engine.engine import Engine
from bupu_controller.engine.queries.explain import datacenter_number
from bupu_controller.engine.snapshot.format import Part
from bupu_controller.engine.snapshot.merge import StoredState
from bupu_controller.engine.snapshot.restore import restore
from bupu_controller.engine.state import State
from bupu_controller.native.arrays import Ints
from bupu_controller.placement.registry import make_policy
from bupu_schemas.api import Preview
from bupu_schemas.events import Action
from bupu_schemas.outputs import WindowReport

MOST_COMMANDS = 10_000


def preview(snapshot: list[Part], like: State, action: Action) -> Preview:
    """Close one window on a copy. Of `like`, only the region and the tree are read, which never change."""
    datacenter_number(like, action.datacenter)
    engine = Engine(restore(StoredState(snapshot), like.region, like.tree), make_policy(like.region.control))
    before = engine.describe()
    engine.window.actions.append(action)
    return next_window(engine, before)


def next_window(engine: Engine, before: WindowReport) -> Preview:
    """Close the engine's open window, and say what that has changed."""
    closed = engine.close_window() if engine.state.clock.running else None
    after = closed.report if closed else before
    commands = closed.commands.messages(np.arange(min(len(closed.commands), MOST_COMMANDS))) if closed else []
    waiting = _stuck_on_their_hosts(engine.state)
    named, fleet = waiting[:MOST_COMMANDS], engine.state.fleet
    hosts = look_up(engine.state.tree.names, fleet.rows["host"][named])
    return Preview(
        migrations=after.migrations,
        migration_cost=after.cost.migration,
        cost_per_second_before=before.cost_per_second.total,
        cost_per_second_after=after.cost_per_second.cpu + after.cost_per_second.bandwidth,
        augmentation=after.augmentation,
        reshuffled=after.reshuffled,
        unserved_before=before.unserved,
        unserved=after.unserved,
        unserved_vehicles=after.unserved_vehicles,
        command_count=after.seq - before.seq,
        commands=commands,
        detours_before=before.detours,
        detours=after.detours,
        standbys_before=before.standbys,
        standbys=after.standbys,
        waiting=len(waiting),
        waiting_vehicles=dict(zip(fleet.vehicles.names(named).values(), hosts, strict=True)),
        needed_augmentation=after.needed_augmentation,
    )


def _stuck_on_their_hosts(state: State) -> Ints:
    """Without those that wait only for a moment: for a linger's end, a standby or their turn to start."""
    soon = state.copies.lingering_vehicles(), state.copies.slots_where(STARTING, role=STANDBY), state.agents.queued
    return np.setdiff1d(state.fleet.waiting(), np.concatenate(soon))
