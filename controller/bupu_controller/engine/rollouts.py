"""Which version of its service each chain runs, and how far a change of that has come. It is stored as it is."""

import numpy as np
from msgspec import Struct

from bupu_controller.engine.slots import OWN, RIDER
from bupu_controller.native.arrays import Ints
from bupu_schemas.scenario import Service

_MOST_VERSIONS = 256
_FAILURES_TO_HALT = 3
_HALT_SECONDS, _ROOM_SECONDS = 600, 10
"""After which one more chain is tried."""


class Version(Struct, frozen=True, array_like=True):
    """What a chain keeps for life."""

    revision: str | None = None
    seats: int | None = None


class Rollout(Struct):
    """Of one service. A slot's `version` is a place among these."""

    versions: list[Version]
    wanted: int = 0
    for_new: int = 0
    """The version of new chains: one that is known to start."""
    former: int = 0
    """The one before, to which a halt goes back."""
    trials: dict[int, tuple[int, int]] = {}
    """By the slot of a chain on trial: the slot and the id of the one that it is to replace."""
    tried: int = 0
    failures: int = 0
    """In a row."""
    pause: float = 0
    """Seconds until the next trial."""
    halted: str | None = None
    outdated: int | None = None
    """None once it has ended."""

    @classmethod
    def of(cls, service: Service, before: "Rollout | None", in_use: Ints) -> "Rollout":
        """`in_use` are the versions of the service's slots."""
        version = Version(service.revision, service.seats)
        if not len(in_use):
            return cls([version])
        before = before or cls([Version()])
        if before.versions[before.wanted] == version:
            return before
        versions = list(before.versions)
        if version not in versions:
            free = {*range(min(len(versions) + 1, _MOST_VERSIONS))} - {*in_use.tolist(), before.for_new}
            place = min(free, default=before.wanted)
            versions[place : place + 1] = [version]
        wanted = versions.index(version)
        for_new = before.for_new if bool(versions[before.for_new].seats) == bool(service.seats) else wanted
        return cls(versions, wanted, for_new, for_new, before.trials, outdated=0)

    def at_once(self, chains: int) -> int:
        """How many may be on trial."""
        return 0 if self.pause > 0 else max(1, chains // 10) if self.for_new == self.wanted and not self.failures else 1

    def note_success(self) -> None:
        self.for_new, self.failures, self.halted = self.wanted, 0, None

    def note_failure(self, cause: str) -> None:
        self.failures += 1
        if self.failures >= _FAILURES_TO_HALT:
            self.for_new, self.pause = self.former, _HALT_SECONDS
            self.halted = f"its copies do not start ({cause})"

    def note_no_room(self) -> None:
        if self.failures < _FAILURES_TO_HALT:
            self.pause, self.halted = _ROOM_SECONDS, "there is no room for a new copy beside an old one"


class Rollouts(Struct):
    by_service: dict[str, Rollout]
    """In the scenario's order."""
    leaving: dict[int, float] = {}
    """By slot: the seconds until a retired chain is released."""

    @classmethod
    def of(cls, services: tuple[Service, ...]) -> "Rollouts":
        return cls({service.name: Rollout.of(service, None, np.zeros(0, np.int64)) for service in services})

    def for_new_slots(self) -> tuple[Ints, Ints]:
        """By service: their kind and their version."""
        each = self.by_service.values()
        kinds = [RIDER if one.versions[one.wanted].seats else OWN for one in each]
        return np.array(kinds, np.int8), np.array([one.for_new for one in each], np.int64)

    def versions(self, services: Ints, versions: Ints) -> tuple[list[Version], Ints]:
        """All that there are, and the place of each of these among them."""
        each = self.by_service.values()
        firsts = np.cumsum([0, *(len(one.versions) for one in each)])
        return [version for one in each for version in one.versions], firsts[services] + versions

    @property
    def is_trivial(self) -> bool:
        return not self.leaving and all(one.versions == [Version()] for one in self.by_service.values())
