"""What became of each message and each report, for the log and for Prometheus."""

from collections import Counter
from collections.abc import Callable
from math import inf
from time import monotonic

import structlog

MESSAGES = {
    "ok": "It was read.",
    "empty": "It lists no vehicle, as its format allows.",
    "frozen": "The poll is the same as the last, or older.",
    "failed": "The poll got no whole answer, or the MQTT connection broke.",
    "cut-off": "The poll lacks a page, or says that it lacks some vehicles. Those that it has are used.",
    "unreadable": "It is not of this format.",
    "too-large": "It is too long, has too many values, or nests too deep.",
    "unauthorized": "The POST lacks the secret.",
    "not-post": "The request is no POST.",
    "refused": "The POST was answered 503, since Kafka is away, or the MQTT queue was full.",
}
REPORTS = {
    "ok": "It was used.",
    "filtered": "The mapping's `keep` leaves it out.",
    "stale": "Its fix is too old, or older than its vehicle's last.",
    "invalid": "The source marks its fix as invalid.",
    "inaccurate": "Its fix may be more than 500 m off.",
    "too-far": "Its vehicle cannot have come so far. The next fix may bear it out.",
    "duplicate": "The poll has its id at another place too.",
    "no-id": "It has no id, or one of over 256 characters.",
    "no-place": "It has no cell and no position. Its vehicle stays where it was.",
    "unknown-cell": "Its vehicle stays where it was, for the hold or 300 s at most.",
    "outside": "Its position is outside the area, so its vehicle leaves.",
    "too-many": "The gateway holds a million vehicles already.",
    "bad-time": "Its time cannot be read. It is used without, and so counts twice.",
    "unknown-service": "The scenario lacks its service. It is passed on for the controller to judge, and counts twice.",
}
_ORDINARY = "empty", "frozen", "filtered", "stale"
_LOG_SECONDS = 60
Example = Callable[[], str]
"""It is made only if it is shown."""


class Counts:
    def __init__(self) -> None:
        self.messages, self.reports = Counter(dict.fromkeys(MESSAGES, 0)), Counter(dict.fromkeys(REPORTS, 0))
        self.events = Counter(dict.fromkeys(("arrive", "handover", "leave", "forecast", "tick", "merged"), 0))
        self._logged: dict[str, float] = {}

    def message(self, outcome: str, example: Example | None = None) -> None:
        self.messages[outcome] += 1
        if example:
            self._show("message", outcome, self.messages[outcome], example)

    def report(self, outcome: str, example: Example | None = None, times: int = 1) -> None:
        self.reports[outcome] += times
        if example:
            self._show("report", outcome, self.reports[outcome], example)

    def _show(self, kind: str, outcome: str, count: int, example: Example) -> None:
        if (now := monotonic()) > self._logged.get(outcome, -inf) + _LOG_SECONDS:
            self._logged[outcome], log = now, structlog.get_logger()
            (log.info if outcome in _ORDINARY else log.warning)(f"{kind}: {outcome}", so_far=count, example=example())
