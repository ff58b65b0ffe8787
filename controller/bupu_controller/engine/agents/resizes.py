"""Resizes that await their answers. One counts from its command on, and is taken back if it fails.

A chain's return to its old copy is one too: the copy keeps running, whatever becomes of the command.
"""

from msgspec import Struct

from bupu_schemas.events import Answer

MOST_UNANSWERED = 1000
"""An agent may answer a release or a resize only if it fails. So many of each are remembered for that."""
_LONGEST_RETRY = 600
"""An agent tries a failed resize again within so many seconds, and may report the same failure."""


class Resize(Struct, array_like=True, gc=False):
    seq: int
    datacenter: str
    cpu_before: tuple[int, ...]
    since: float
    kept_by: int = 0
    """For a return: the migration that had kept the old copy."""
    failed: bool = False


class Resizes(Struct):
    by_chain: dict[str, list[Resize]] = {}
    """The oldest first."""

    def note(self, chain: str, resize: Resize) -> None:
        self.by_chain.setdefault(chain, []).append(resize)

    def take_done(self, answer: Answer) -> Resize | None:
        """Returns the chain's return, if the answer says that the old copy had stopped before that was read."""
        awaited = self.by_chain.get(answer.chain, [])
        awaited[:] = [one for one in awaited if one.datacenter != answer.datacenter or one.seq > answer.seq]
        late = next((one for one in self._there(answer) if 0 < one.kept_by <= answer.seq), None) if awaited else None
        if late or not awaited:
            self.by_chain.pop(answer.chain, None)
        return late

    def take_failed(self, answer: Answer, now: float) -> tuple[int, ...] | None:
        """The CPU that the copy still has, or None if the answer is not about a resize."""
        there = self._there(answer)
        if not there or there[0].seq > answer.seq:
            return None
        for one in there:
            one.failed, one.since = True, now
        return there[0].cpu_before

    def forget(self, chain: str, datacenter: str) -> None:
        """The copy there is a new one."""
        if others := [one for one in self.by_chain.pop(chain, ()) if one.datacenter != datacenter]:
            self.by_chain[chain] = others

    def expire(self, now: float, timeout: float) -> None:
        """An agent need not answer a resize that has succeeded."""
        soonest = min(timeout, _LONGEST_RETRY)
        for chain in {chain for chain, own in self.by_chain.items() for one in own if now >= one.since + soonest}:
            awaited = self.by_chain[chain]
            awaited[:] = [one for one in awaited if now < one.since + (_LONGEST_RETRY if one.failed else timeout)]
            if not awaited:
                del self.by_chain[chain]

    def keep_the_last(self, most: int) -> None:
        for chain in list(self.by_chain)[:-most]:
            if not self.by_chain[chain][0].failed:
                del self.by_chain[chain]

    def _there(self, answer: Answer) -> list[Resize]:
        return [one for one in self.by_chain.get(answer.chain, ()) if one.datacenter == answer.datacenter]
