"""Chains whose pods became ready and then crashed. Their next pod must last a while before it counts as ready.

Otherwise each start of an image that crashes after a second would be a success, and nothing would back off.
"""

from time import monotonic

from bupu_agents.wanted import ChainName

STABLE_SECONDS = 60
"""A pod that has been ready for so long clears its chain's failures."""
_LEAST_PROOF, _LONGEST_PROOF = 3, 30
_REMEMBERED_SECONDS = 600
"""Longer than the controller or the agent waits between two tries."""


class Crashes:
    def __init__(self) -> None:
        self._last: dict[ChainName, tuple[float, float]] = {}
        """The oldest first: when it crashed, and how long it had been ready."""

    def note(self, chain: ChainName, lasted: float) -> None:
        self._last.pop(chain, None)
        if lasted < STABLE_SECONDS:
            self._last[chain] = monotonic(), lasted
        while self._last and self._last[oldest := next(iter(self._last))][0] < monotonic() - _REMEMBERED_SECONDS:
            del self._last[oldest]

    def forget(self, chain: ChainName) -> None:
        self._last.pop(chain, None)

    def seconds_of_proof(self, chain: ChainName) -> float:
        when, lasted = self._last.get(chain, (None, 0))
        if when is None or when < monotonic() - _REMEMBERED_SECONDS:
            return 0
        return min(_LONGEST_PROOF, _LEAST_PROOF + 2 * lasted)
