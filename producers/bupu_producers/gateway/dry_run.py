"""Print each message's events, or why it gave none, in place of sending them."""

from collections import Counter

import msgspec

from bupu_producers.gateway.counts import Counts, Example
from bupu_producers.gateway.presence import Presence


class PrintedCounts(Counts):
    def __init__(self) -> None:
        super().__init__()
        self._examples: dict[str, str] = {}
        self._printed, self._number = Counter[str](), 0

    def print_message(self, presence: Presence) -> None:
        """Events are JSON Lines, and all else begins with #."""
        self._number += 1
        reports, self._printed = self.reports - self._printed, self.reports.copy()
        events = sum(map(len, presence.changes.values()))
        lines = [f"# message {self._number}: {events} events"]
        if reports["ok"] and not events:
            lines[0] += f", since none of its {reports['ok']} usable reports changes a vehicle's PoA"
        lines += [f"#   {reports[outcome] or 1} {outcome}: {text}" for outcome, text in self._examples.items()]
        for region, changes in presence.changes.items():
            lines += [f"# to region {region}:"] if changes and len(presence.changes) > 1 else []
            lines += [msgspec.json.encode(change).decode() for change in changes]
            changes.clear()
        print("\n".join(lines), flush=True)
        self._examples.clear()

    def _show(self, kind: str, outcome: str, count: int, example: Example) -> None:
        if outcome not in self._examples:
            self._examples[outcome] = example()
