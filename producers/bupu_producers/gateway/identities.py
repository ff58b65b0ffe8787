"""Whose report each is: by its id, or else by an alias. With a key, nothing after this step can show a real id."""

import hmac
import re
from collections import Counter

from bupu_producers.gateway.reader import Alias, Report

_PSEUDONYM_LENGTH = 24
_PSEUDONYM = re.compile(f"[0-9a-f]{{{_PSEUDONYM_LENGTH}}}")
_MOST_ALIASES = 1_000_000
"""With more, they are learnt anew."""


class Identities:
    """An alias, such as a bus's label, is a name that several vehicles may share, or that may pass to another.

    A report with no id goes by its first alias that is not known to be shared: to the vehicle that had it, or else to
    one of that name. If all are shared, the last is its name.
    """

    def __init__(self, key: bytes | None = None) -> None:
        self._key = key
        self._owners: dict[Alias, str] = {}
        self._shared: set[Alias] = set()
        self._namesakes: set[Alias] = set()
        """Those that a vehicle is called by, since its id is not known yet."""

    def name(self, reports: list[Report], *, is_list: bool) -> list[Report]:
        """The reports, each with its vehicle. One that was called by an alias leaves once its id is known."""
        if len(self._owners) > _MOST_ALIASES:
            self._owners, self._shared, self._namesakes = {}, set(), set()
        if is_list and not all(report.vehicle for report in reports):
            uses = Counter(alias for report in reports if not report.leaves for alias in report.aliases)
            self._shared.update(alias for alias, count in uses.items() if count > 1)
        renamed: list[Report] = []
        for report in reports:
            report.vehicle = report.vehicle or self._by_alias(report)
            for alias in () if report.leaves else report.aliases:
                if self._owners.setdefault(alias, report.vehicle) != report.vehicle:
                    renamed += self._pass_on(alias, report.vehicle)
        named = renamed + reports
        if self._key:
            for report in named:
                report.vehicle = self._pseudonym(report.vehicle, self._key)
        return named

    def name_of_earlier(self, vehicle: str) -> str:
        """What a vehicle of an earlier run is called now. That run may have had no key."""
        return self._pseudonym(vehicle, self._key) if self._key and not _PSEUDONYM.fullmatch(vehicle) else vehicle

    def _by_alias(self, report: Report) -> str:
        usable = [alias for alias in report.aliases if alias not in self._shared]
        if not (usable or report.leaves):
            return report.aliases[-1][1]
        alias = usable[0] if usable else report.aliases[-1]
        if alias not in self._owners and not report.leaves:
            self._namesakes.add(alias)
        return self._owners.get(alias, alias[1])

    def _pass_on(self, alias: Alias, vehicle: str) -> list[Report]:
        self._owners[alias] = vehicle
        if alias in self._namesakes and alias not in self._shared:
            self._namesakes.remove(alias)
            return [Report(alias[1], leaves=True)]
        self._shared.add(alias)
        return []

    @staticmethod
    def _pseudonym(vehicle: str, key: bytes) -> str:
        return hmac.digest(key, vehicle.encode(), "sha256").hex()[:_PSEUDONYM_LENGTH]
