"""Keep a running region's answers published, and see that they come before the commands that stop their old copies."""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable

from bupu_controller.service.endpoints.answers import Changes, VehicleAnswers
from bupu_controller.service.endpoints.delay import Delay
from bupu_controller.service.endpoints.publisher import Publisher
from bupu_controller.service.kafka.transaction import Transaction
from bupu_transport.reading import Record

_MOST_HELD, _LONGEST_HOLD = 60, 2
"""Transactions that wait for the answers at a region's start, and the seconds for which they then wait on."""
OffLoop = Callable[[Callable[[], Changes]], Awaitable[Changes]]


class Keeper:
    """Nothing is published for the **backlog**, the events that waited at the start: an earlier owner may have gone
    past their answers. There copies linger only on the feed's clock, so its transactions are held until vehicles have
    had time to switch.
    """

    def __init__(
        self, answers: VehicleAnswers, publisher: Publisher, off_loop: OffLoop, backlog_end: int, linger: float
    ) -> None:
        self._answers, self._publisher, self._off_loop, self._linger = answers, publisher, off_loop, linger
        self._backlog_end: int | None = backlog_end
        self._held: deque[Transaction] = deque()
        self._delay, self._polls = Delay(), (time.time(), time.time())

    @property
    def has_backlog(self) -> bool:
        return self._backlog_end is not None

    def note_poll(self, records: list[Record]) -> None:
        self._polls = self._polls[1], time.time()
        if records:
            self._delay.note_records(records[0].timestamp / 1000, records[-1].timestamp / 1000)

    def pass_on(self, transaction: Transaction) -> list[Transaction]:
        """Those that may be committed now."""
        self._held.append(transaction)
        return [self._held.popleft()] if not self.has_backlog or len(self._held) > _MOST_HELD else []

    async def end_backlog(self, position: int) -> list[Transaction]:
        """If it has been read. Returns the transactions that were held."""
        if self._backlog_end is None or position < self._backlog_end:
            return []
        self._backlog_end, held, self._held = None, list(self._held), deque()
        if any(record and record.previous for record in (await self.publish()).values()) and held:
            await self.finish()
            await asyncio.sleep(min(_LONGEST_HOLD, self._linger))
        return held

    async def publish(self, *, has_news: bool = True) -> Changes:
        """Raises an earlier commit's error."""
        changes = {}
        if has_news and not self.has_backlog:
            delay, self._delay, now = self._delay, Delay(), time.time()
            # The sender's clock may be wrong, but the newest record was not there at the poll before.
            sent = min(max(delay.newest, self._polls[0]), self._polls[1])
            delay.after_newest = now - sent + self._publisher.commit_seconds
            changes = await self._off_loop(lambda: self._answers.changes(now, delay))
        if not self.has_backlog:
            self._publisher.note_current()
        self._publisher.send(changes)
        return changes

    def write_all_anew(self) -> None:
        self._publisher.send(dict(self._answers.records))

    async def finish(self) -> None:
        await self._publisher.finish()
