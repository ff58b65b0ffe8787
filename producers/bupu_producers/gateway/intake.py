"""What each way in hands its messages to. It decides what they prove: who is present, and that the source is alive."""

import time
from collections.abc import Callable
from math import inf

from bupu_producers.gateway.counts import Counts
from bupu_producers.gateway.decoding import Message, UnusableError
from bupu_producers.gateway.format_check import FormatCheck
from bupu_producers.gateway.freshness import AHEAD_SECONDS
from bupu_producers.gateway.identities import Identities
from bupu_producers.gateway.liveness import Liveness
from bupu_producers.gateway.presence import ABSENT_POLLS, ABSENT_SECONDS, Presence
from bupu_producers.gateway.reader import Reader, Reading
from bupu_schemas.limits import MAX_TIME

_CACHE_SECONDS = 120
"""For so long an older list is taken for a cache's. After that, the source's clock has been set back."""
_NIGHT_SECONDS = 60
"""A feed with no vehicles may stop renewing its time. An empty list that has stayed the same for so long is true."""
_DESERTED_SECONDS = 3600
"""A source that gives no news and no failure for so long beyond the hold has no vehicles left to speak of."""


class Intake:
    """`taken` is called after each poll and each batch of messages."""

    def __init__(
        self,
        reader: Reader,
        identities: Identities,
        presence: Presence,
        liveness: Liveness,
        clock: Callable[[], float],
        counts: Counts,
    ) -> None:
        self.reader, self.identities, self.presence = reader, identities, presence
        self.liveness, self.clock, self.counts = liveness, clock, counts
        self.format = FormatCheck(reader.mapping)
        self.taken: Callable[[], None] = lambda: None
        self.one_by_one = False
        """For a dry run, which shows what each message gives."""
        self._last_digest, self._last_time, self._last_at, self._changed_at = 0, -inf, -inf, -inf
        self._gets_whole_lists, self._quiet_since = False, time.monotonic()

    @property
    def roll_call_seconds(self) -> float:
        """How long it may take, from a start, to hear of every vehicle that is present."""
        if not self._gets_whole_lists:
            return self.presence.hold
        return min(self.presence.hold, max(ABSENT_SECONDS, ABSENT_POLLS * self.liveness.usual_gap))

    def take_messages(self, messages: list[Message]) -> list[Reading | UnusableError]:
        """Returns what became of each. Many together cost far less than as many single ones."""
        if self.one_by_one and len(messages) > 1:
            return [self.take_messages([message])[0] for message in messages]
        results: list[Reading | UnusableError] = []
        reports, is_alive = [], False
        for message in messages:
            try:  # No bytes are how MQTT clears a retained message.
                reading = self._read(message, is_poll=False) if message.body else Reading(wants_reply=True)
            except UnusableError as error:
                results.append(error)
                self.counts.message(error.outcome, error.__str__)
            else:
                results.append(reading)
                self._count(reading)
                reports += reading.reports
                is_alive |= bool(reading.reports) and not message.retained
        if is_alive:
            self._quiet_since = time.monotonic()
            self.liveness.hear(self._quiet_since)
        self.presence.take(self.identities.name(reports, is_list=False), self.liveness.clock)
        self.presence.release_silent(self.liveness.clock)
        self.taken()
        return results

    def read_page(self, body: bytes) -> Reading:
        """Raises UnusableError."""
        if body.strip() in (b"", b"{}"):
            raise UnusableError("failed", "the answer has nothing in it, not even an empty list")
        return self._read(Message(body), is_poll=True)

    def take_poll(self, reading: Reading, cut_off: str = "the source says that the list is not whole") -> None:
        """All pages of a list. `cut_off` is the cause if it is cut off."""
        reports, now = self.identities.name(reading.reports, is_list=True), time.monotonic()
        made = reading.time if reading.time and reading.time < MAX_TIME else None  # not one in milliseconds
        if reading.is_cut_off:
            self.presence.take_list(reports, self.liveness.clock, made)
            self.fail("cut-off", cut_off)
            return
        if cause := self._why_frozen(reading, now):
            self.counts.message("frozen", lambda: cause)
            self.release_if_deserted()
        else:
            self._quiet_since = now
            self._count(reading)
            self._changed_at = self._changed_at if reading.digest == self._last_digest else now
            self._last_digest, self._last_time, self._last_at = reading.digest, reading.time or -inf, now
            self._gets_whole_lists = not reading.is_partial
            self.liveness.hear(now)
            self.presence.take_list(reports, self.liveness.clock, made)
            # Entries of which none has an id may be anybody's.
            if self._gets_whole_lists and (reports or all(outcome != "no-id" for outcome, _ in reading.skipped)):
                self.presence.note_absent({report.vehicle for report in reports})
            self.presence.release_silent(self.liveness.clock)
        self.taken()

    def release_if_deserted(self) -> None:
        """The hold runs only while others report, so without this a fleet's last vehicles would stay for ever."""
        is_due = time.monotonic() > self._quiet_since + self.presence.hold + _DESERTED_SECONDS
        if is_due and any(self.presence.vehicles.values()):
            self.presence.release_all()
            self.taken()

    def fail(self, outcome: str, cause: str) -> None:
        self._quiet_since = time.monotonic()
        self.liveness.fail()
        self.counts.message(outcome, lambda: cause)
        self.taken()

    def _why_frozen(self, reading: Reading, now: float) -> str | None:
        """A list of cells with no time of its own stays the same for as long as nobody moves."""
        has_times = reading.time is not None or any(report.point and report.time for report in reading.reports)
        is_night = not reading.reports and now >= self._changed_at + _NIGHT_SECONDS
        if has_times and reading.digest == self._last_digest and not is_night:
            return "it is the same as the last poll"
        if reading.time is None or reading.time >= self._last_time or now >= self._last_at + _CACHE_SECONDS:
            return None
        was_ahead = reading.time - AHEAD_SECONDS <= self.clock() < self._last_time - _CACHE_SECONDS
        return None if was_ahead else "it is older than the last poll"

    def _count(self, reading: Reading) -> None:
        if reading.reports or reading.skipped:
            self.counts.message("ok")
        else:
            self.counts.message("empty", lambda: "it lists no vehicle")
        for (outcome, example), times in reading.skipped.items():
            self.counts.report(outcome, example.__str__, times)

    def _read(self, message: Message, *, is_poll: bool) -> Reading:
        try:
            reading = self.reader.read(message)
        except UnusableError as error:
            if error.outcome == "unreadable":
                self.format.note_unreadable(message, str(error), is_poll=is_poll)
            raise
        self.format.note_read(message, reading, is_poll=is_poll)
        return reading
