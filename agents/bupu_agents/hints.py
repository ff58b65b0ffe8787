"""Hints for a misspelt region or datacenter. An agent knows only the names under which chains have run lately."""

from collections.abc import Collection, Iterable, Iterator
from difflib import get_close_matches


def name_hints(what: str, given: Iterable[str], seen: Collection[str]) -> Iterator[str]:
    """`what` is "region" or "datacenter"."""
    for name in sorted(set(given) - set(seen)):
        by_case = [other for other in seen if other.casefold() == name.casefold()]
        similar = ", ".join(map(repr, by_case or get_close_matches(name, seen) or sorted(seen)[:5]))
        others = f", while some run in {similar}" if similar else ""
        yield f"no chain runs in {what} {name!r} yet{others}; if one should, check the name with `bupu doctor`"
