"""What a policy is given and what it answers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bupu_controller.native.arrays import Bools, Floats, Ints, Records
from bupu_controller.placement.exclusions import Exclusions
from bupu_controller.placement.model.chains import Chains
from bupu_controller.placement.model.routes import Routes
from bupu_controller.placement.model.subtrees import Sizing
from bupu_schemas.scenario import Service

MOST_STANDBYS = 3
"""For one vehicle."""
STANDBY = np.dtype([("slot", "i8"), ("datacenter", "i4"), ("poa", "i4"), ("chance", "f4"), ("units", "i4")], align=True)
"""A standby for a chain's vehicle, sized to serve it from `poa`, with the chance that it is needed soon."""
FORECAST = np.dtype([("slot", "i8"), ("at", "f8"), ("chance", "f4"), ("poa", "i4")], align=True)
"""A chain's vehicle is expected at `poa` at this time on the feed's clock."""
NO_LIMIT = 1 << 30


class Room(NamedTuple):
    """By datacenter, with no stretch."""

    free: Ints
    """Beside every copy that runs: main chains, standbys, and those that are leaving. It may be negative."""
    leaving: Ints
    """Of the copies that hold their room only until a start or a stop is done."""
    stops_take_time: bool
    copies_linger: bool
    """So that no standby can take over from a copy that serves."""
    resources: Ints
    """What is free of the others beside every copy."""


class MoveLimits(NamedTuple):
    """How many optional moves may yet begin."""

    in_all: int
    into: Ints
    """By datacenter."""


class Problem(Protocol):
    """One window's question. Datacenters are numbers that index the arrays."""

    @property
    def time(self) -> float:
        """When the window closes, on the feed's clock."""

    @property
    def pending(self) -> Chains:
        """The chains that need a place: new, critical, evicted and unserved ones. Their CPU is already freed."""

    @property
    def everyone(self) -> Chains:
        """All chains that some datacenter could serve. Asking costs time in proportion to the fleet."""

    @property
    def by_datacenter(self) -> Chains:
        """The same chains, those that can stay on one datacenter side by side: a search of them reads less memory.

        They are not in tie order, which `bottom_up` takes from the rows: give that `everyone`.
        """

    @property
    def paths(self) -> Ints:
        """Read-only: for each PoA, the datacenters from its own up to the root, padded with -1."""

    @property
    def augmentation(self) -> float:
        """The factor R by which capacity is stretched at present."""

    @property
    def max_augmentation(self) -> float:
        """The largest R that an answer may need."""

    @property
    def memory(self) -> dict[str, NDArray[Any]]:
        """One-dimensional numeric arrays that last between windows. They are recovered after a crash."""

    def capacity(self, augmentation: float) -> Ints:
        """A new array of each datacenter's CPU units at this R; 0 for a drained one."""

    def residual(self, augmentation: float) -> Ints:
        """A new array of the capacity that is left beside the chains that are not pending."""

    def resources(self) -> Ints:
        """As `capacity`, for the other resources: a row for each datacenter, and the columns of `Chains.resources`."""

    def residual_resources(self) -> Ints:
        """As `residual`, for those. They are never stretched."""

    def standing(self, slots: Ints) -> Ints:
        """The datacenter on which each of these chains can stay, or -1 for a pending one.

        With `--routing any`, it may be off the chain's path.
        """

    def placed_at(self, slots: Ints) -> Floats:
        """When each of these chains was last deployed or migrated."""

    def ids(self, slots: Ints) -> Ints:
        """A number for each of these chains that, unlike its slot, is never used again."""

    # What each chain is, and what it would get.

    @property
    def datacenter_names(self) -> Sequence[str]: ...

    @property
    def poa_names(self) -> Sequence[str]: ...

    def chains(self, slots: Ints) -> Chains:
        """Any chains, in tie order."""

    def vehicles(self, slots: Ints) -> list[str]: ...

    def delays(self, chains: Chains) -> Floats:
        """In ms, for each chain and step: the whole delay on its `units` there. It is infinite past its `reach`."""

    def round_trips(self, poas: Ints, datacenters: Ints) -> Floats:
        """In ms, for each pair: over the tree's route, whether or not that is a detour."""

    def candidates(self, slot: int) -> tuple[Ints, Ints, Floats]:
        """Where the chain would meet its target and may start, detours included. With its units, and cost a second."""

    def may_stay(self, slots: Ints) -> Bools:
        """Whether each has a copy that `Decision.staying` could leave it on."""

    # For large fleets, detours, standbys and acknowledgements. bupu-plus uses nothing else.

    @property
    def routes(self) -> Routes: ...

    @property
    def services(self) -> Sequence[Service]:
        """With their measured start times, if there are any."""

    @property
    def fleet_size(self) -> int: ...

    @property
    def changed(self) -> Ints:
        """In order: the slots of the chains that are pending, or whose vehicles had an event in this window."""

    @property
    def moves_overlap(self) -> bool:
        """Whether a chain's old copy holds its room while the new one starts."""

    @property
    def room(self) -> Room: ...

    @property
    def movable(self) -> Chains:
        """As `by_datacenter`. With detours, also the pending chains that would fit nowhere on their own path."""

    @property
    def standbys(self) -> Records:
        """By slot: those that run and could stay, each as a STANDBY. Their CPU counts as free in `residual`."""

    def taking_over(self) -> Ints:
        """The chains that stand on a standby of theirs since this window. Those are not among `standbys`."""

    def present_slots(self) -> Ints:
        """In the order of `by_datacenter`."""

    def held(self, slots: Ints) -> Ints:
        """The units that each of these chains has on its origin."""

    def area(self, number: int, areas: int) -> Ints:
        """In order: the slots whose vehicles are in this one of so many parts of the tree."""

    def residents(self, datacenters: Ints) -> Ints:
        """The slots of the chains that can stay on these."""

    def poas(self, slots: Ints) -> Ints: ...

    def part(self, slots: Ints) -> "Problem":
        """The same question, if only the pending chains and these may move. Others' CPU is left out of `capacity`."""

    def move_limits(self) -> MoveLimits: ...

    def in_flight(self, slots: Ints) -> Bools:
        """Whether each of these chains awaits its agent's answer."""

    def exclusions(self, slots: Ints) -> Exclusions: ...

    def sizing(self, slots: Ints) -> Sizing: ...

    def forecasts(self) -> Records:
        """By slot and time, each as a FORECAST."""


@dataclass(frozen=True)
class Decision:
    """Chain `slots[i]` ends the window on `datacenters[i]`, or unserved where that is -1.

    A chain that is left out stays where it is, or unserved if it is pending.
    """

    slots: Ints
    datacenters: Ints
    reshuffled: bool = False
    optional: Bools | None = None
    """Marks moves that only save cost. Other moves of chains that could have stayed are there to make room.

    With acknowledgements, the engine leaves out those of chains in flight, and those over the operator's limits.
    """

    standbys: Records | None = None
    """All that are to run, each as a STANDBY, in order of worth. They get the room that the chains leave."""
    staying: Ints | None = None
    """Pending chains that keep their place and their CPU, though they miss their targets there."""

    @classmethod
    def of(cls, chains: Chains, steps: Ints, *, reshuffled: bool = False) -> "Decision":
        return cls(chains.slots, chains.datacenters(steps), reshuffled)


def standbys_on(slots: ArrayLike, datacenters: ArrayLike, poas: ArrayLike, chances: ArrayLike = 1) -> Records:
    """For `Decision.standbys`: each chain's standby on its datacenter, sized to serve its vehicle from its PoA."""
    standbys = np.zeros(len(np.atleast_1d(slots)), STANDBY)
    standbys["slot"], standbys["datacenter"], standbys["poa"], standbys["chance"] = slots, datacenters, poas, chances
    return standbys


class Policy(Protocol):
    """A policy that acts on time alone may also have a method `needs_every_window(services)` that returns True. It is
    then asked in windows with no event too, as long as any chain runs.
    """

    def decide(self, problem: Problem) -> Decision:
        """Called once for each window in which something happened.

        The engine gives each placed chain its minimal allocation. It refuses the whole answer if this raises, if a
        chain is unknown, named twice or put where it misses its target, or if a datacenter would be over its
        capacity at `max_augmentation` or short of a resource. It then sees to priorities, whatever the policy.

        The same problem must get the same answer: keep state in `problem.memory`.
        """


def needs_every_window(policy: Policy, services: Sequence[Service]) -> bool:
    return hasattr(policy, "needs_every_window") and bool(policy.needs_every_window(services))
