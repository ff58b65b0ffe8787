"""Where chains have failed, and which datacenters are to blame. Times are real ones, as `liveness` counts them.

A failure counts against its datacenter unless the chain then fails on another too. If the chain at last starts
somewhere, all its failures count.
"""

from msgspec import Struct

from bupu_controller.native.arrays import Ints
from bupu_schemas.delays import doubling_delay

MOST_AVOIDED = 8
"""A chain that has failed on so many datacenters waits before it is tried again."""
_CHAIN_BACKOFF, _DATACENTER_BACKOFF = (2, 120), (10, 300)
"""The first wait and the longest. Each failure in a row doubles it."""
_CHAIN_MEMORY = 60
"""For which a chain that runs again still avoids where it failed."""
_RESIZE_RETRY = 10
"""For a chain that misses its target. One that does not is left as it is for `_CHAIN_MEMORY`."""
_OPTIONAL_BACKOFF = 5, 300
_CHAINS_TO_BLAME, _MOST_REMEMBERED = 3, 10
_CAUSE_LENGTH = 300


class FailingChain(Struct, array_like=True):
    vehicle: str
    avoids: list[str] = []
    in_a_row: int = 0
    until: float = 0
    cause: str = ""
    paused: bool = False
    """Its resize has failed, and it can do without."""

    @property
    def waits(self) -> bool:
        return self.paused or (self.in_a_row > 0 and len(self.avoids) >= MOST_AVOIDED)


class FailingDatacenter(Struct, array_like=True):
    vehicles: list[str] = []
    """Whose chains have failed here since the last success."""
    times_avoided: int = 0
    avoided_until: float | None = None
    cause: str = ""


class Failures(Struct):
    chains: dict[int, FailingChain] = {}
    """By slot."""
    datacenters: dict[str, FailingDatacenter] = {}
    stops: dict[str, str] = {}
    """By datacenter: why a stop last failed there."""
    optional_backoffs: int = 0
    no_optional_until: float = 0
    """Optional moves back off from a failed start until any start succeeds."""

    def avoided(self) -> list[str]:
        return [name for name, one in self.datacenters.items() if one.avoided_until is not None]

    @property
    def exclude_any(self) -> bool:
        return bool(self.chains or self.avoided())

    def note_failure(self, slot: int, vehicle: str, datacenter: str, cause: str, now: float, *, main: bool) -> None:
        chain = self.chains.setdefault(slot, FailingChain(vehicle))
        elsewhere = [name for name in chain.avoids if name != datacenter]
        chain.avoids, chain.cause = [*elsewhere, datacenter][-MOST_AVOIDED:], cause[:_CAUSE_LENGTH]
        if not chain.in_a_row:
            self._blame(datacenter, chain, now)
        elif main:
            for name in elsewhere:
                self._clear(name, vehicle)
        chain.in_a_row += main
        chain.until = now + (doubling_delay(chain.in_a_row, *_CHAIN_BACKOFF) if chain.in_a_row else _CHAIN_MEMORY)
        chain.paused = False
        if now >= self.no_optional_until:
            self.optional_backoffs += 1
            self.no_optional_until = now + doubling_delay(self.optional_backoffs, *_OPTIONAL_BACKOFF)

    def avoid(self, slot: int, vehicle: str, datacenter: str, now: float) -> None:
        chain = self.chains.setdefault(slot, FailingChain(vehicle, until=now, cause="its agent was silent"))
        if datacenter not in chain.avoids:
            chain.avoids = [*chain.avoids, datacenter][-MOST_AVOIDED:]

    def note_failed_resize(self, slot: int, vehicle: str, datacenter: str, cause: str, now: float) -> None:
        self.chains[slot] = FailingChain(vehicle, [datacenter], 0, now + _CHAIN_MEMORY, cause[:_CAUSE_LENGTH], True)

    def paused(self) -> set[int]:
        return {slot for slot, chain in self.chains.items() if chain.paused}

    def resume(self, content: set[int], now: float) -> None:
        """The paused chains but these can no longer stay as they are."""
        for chain in map(self.chains.__getitem__, self.paused() - content):
            chain.paused, chain.until = False, min(chain.until, now + _RESIZE_RETRY)

    def note_failed_stop(self, datacenter: str, cause: str) -> None:
        self.stops[datacenter] = cause[:_CAUSE_LENGTH]

    def note_any_start(self) -> None:
        self.optional_backoffs = self.no_optional_until = 0

    def note_success(self, slot: int, now: float) -> None:
        """Of a main chain that is among `chains`."""
        if (chain := self.chains[slot]).in_a_row:
            for name in chain.avoids:
                self._blame(name, chain, now)
            chain.in_a_row, chain.until = 0, now + _CHAIN_MEMORY

    def excuse(self, slot: int) -> str:
        """This chain is itself at fault, and no datacenter. Returns the cause."""
        chain = self.chains[slot]
        for name in chain.avoids:
            self._clear(name, chain.vehicle)
        return chain.cause

    def forget(self, slots: Ints) -> None:
        for slot in self.chains.keys() & slots.tolist() if self.chains else ():
            del self.chains[slot]

    def expire(self, now: float, unserved: set[int]) -> bool:
        """Returns whether an unserved chain may now find a place."""
        opened = False
        for one in self.datacenters.values():
            if one.avoided_until is not None and one.avoided_until <= now:
                one.avoided_until, opened = None, bool(unserved)
        for slot, chain in list(self.chains.items()):
            if chain.until <= now and slot in unserved:
                opened, chain.avoids, chain.paused = opened or bool(chain.avoids), [], False
            elif chain.until <= now and not chain.in_a_row:
                del self.chains[slot]
        return opened

    def _blame(self, datacenter: str, chain: FailingChain, now: float) -> None:
        one = self.datacenters.setdefault(datacenter, FailingDatacenter())
        others = [vehicle for vehicle in one.vehicles if vehicle != chain.vehicle]
        one.vehicles, one.cause = [*others, chain.vehicle][-_MOST_REMEMBERED:], chain.cause
        if len(one.vehicles) >= _CHAINS_TO_BLAME and one.avoided_until is None:
            one.times_avoided += 1
            one.avoided_until = now + doubling_delay(one.times_avoided, *_DATACENTER_BACKOFF)

    def _clear(self, datacenter: str, vehicle: str) -> None:
        if (one := self.datacenters.get(datacenter)) and vehicle in one.vehicles:
            one.vehicles.remove(vehicle)
            if len(one.vehicles) < _CHAINS_TO_BLAME and one.avoided_until is not None:
                one.avoided_until, one.times_avoided = None, one.times_avoided - 1
