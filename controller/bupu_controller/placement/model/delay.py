"""The paper's delay model, in exact fractions: 10 x 1.2 is 12, and 8 + 2 ms meets a target of 10 ms."""

from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from math import floor

from bupu_controller.placement.model.tree import NS_PER_MS
from bupu_schemas.scenario import Service

NEVER = -1
"""The slack of an allocation that misses its target even with no network in between."""


@lru_cache(maxsize=4096)
def exact(number: float) -> Fraction:
    """The decimal number that the user wrote, not the binary one nearest to it."""
    return Fraction(str(number))


class ChainDelay:
    """The delays, in ms, of a service's chain under one load."""

    def __init__(self, service: Service, load: float) -> None:
        self.busy = [exact(vm.load) * exact(load) for vm in service.vms]
        self._work = [exact(vm.work) for vm in service.vms]
        self._target, self._fixed = exact(service.target_delay_ms), service.fixed_units
        self._measured = exact(service.compute_ms or 0)
        # A burst grows and shrinks with the traffic. Otherwise less traffic would mean more delay.
        rates = [exact(service.uplink), exact(service.downlink)]
        self.burst = sum((exact(service.burst) / rate for rate in rates if rate), Fraction())

    @property
    def allowed(self) -> Fraction:
        """What is left of the target for computing and links."""
        return self._target - self.burst

    def of_vm(self, vm: int, units: int) -> Fraction:
        """An M/M/1 queue (D in the paper)."""
        return self._work[vm] / (units - self.busy[vm])

    def computing(self, cpu: Sequence[int]) -> Fraction:
        if self._fixed:
            return self._measured
        return sum((self.of_vm(vm, units) for vm, units in enumerate(cpu)), Fraction())

    def slack(self, cpu: Sequence[int]) -> int:
        """The longest round trip over links, in ns, at which this allocation meets the target."""
        return max(NEVER, floor((self.allowed - self.computing(cpu)) * NS_PER_MS)) if self.keeps_up(cpu) else NEVER

    def keeps_up(self, cpu: Sequence[int]) -> bool:
        if self._fixed:
            return list(cpu) == [self._fixed]
        return len(cpu) == len(self.busy) and all(units > busy for units, busy in zip(cpu, self.busy, strict=True))

    def within_reach(self, round_trip: int) -> bool:
        """Whether any amount of CPU could meet the target over this round trip, in ns."""
        if self._fixed:
            return round_trip <= (self.allowed - self._measured) * NS_PER_MS
        return round_trip < self.allowed * NS_PER_MS
