"""Find out from a source's first messages that `--format` is wrong. A message that places nobody does not show that."""

import structlog

from bupu_producers.gateway.decoding import Message
from bupu_producers.gateway.hints import Hint, hint_for
from bupu_producers.gateway.reader import Reading
from bupu_schemas.errors import InputError
from bupu_schemas.mapping import Mapping

_MOST_WRONG = 10
"""Messages that are not of the format, before any that is."""
_MOST_HINTS = 30
"""Each reads its message once for every preset."""


class FormatCheck:
    """Its methods raise InputError once it is clear. After one message of the right format, they never do."""

    def __init__(self, mapping: Mapping) -> None:
        self._mapping, self._hints, self._wrong = mapping, 0, 0
        self.is_right = False

    def note_unreadable(self, message: Message, cause: str, *, is_poll: bool) -> None:
        if hint := self._hint(message, cause):
            # What can be decoded may just leave out an empty list.
            self._judge(hint, cause, is_poll, is_wrong=hint.found is not None)

    def note_read(self, message: Message, reading: Reading, *, is_poll: bool) -> None:
        self.is_right = self.is_right or reading.is_known or reading.is_understood
        if self.is_right:
            return
        if reading.reports:  # such vehicles may have no fix yet
            cause = "a vehicle " + next((one.fault[1] for one in reading.reports if one.fault), "has no place")
            signs = {"format", "place"} if is_poll else {"format"}
        elif reading.skipped:
            outcome, cause = max(reading.skipped)  # no-id, if there is one
            signs = {"format", "place", "id"} if outcome == "no-id" else {"format"}
        else:
            return
        if hint := self._hint(message, cause):
            self._judge(hint, cause, is_poll, is_wrong=hint.found in signs)

    def _hint(self, message: Message, cause: str) -> Hint | None:
        if self.is_right or self._hints >= _MOST_HINTS:
            return None
        self._hints += 1
        hint = hint_for(message, self._mapping)
        if self._hints == 1:
            structlog.get_logger().warning(f"no vehicle can be read from the source so far: {cause}; {hint.text}")
        return hint

    def _judge(self, hint: Hint, cause: str, is_poll: bool, *, is_wrong: bool) -> None:
        self._wrong += is_wrong
        if self._wrong >= _MOST_WRONG or (is_wrong and is_poll and hint.found != "garbage"):
            raise InputError(f"nothing can be read from the source: {cause}; {hint.text}")
