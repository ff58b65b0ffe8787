"""Warnings to an agent's user, such as hints for a misspelt name. An agent knows only names that were used lately."""

import logging
from collections.abc import Collection, Iterable, Iterator
from difflib import get_close_matches

import structlog


def name_hints(what: str, given: Iterable[str], seen: Collection[str]) -> Iterator[str]:
    """`what` is "region" or "datacenter"."""
    for name in sorted(set(given) - set(seen)):
        by_case = [other for other in seen if other.casefold() == name.casefold()]
        similar = ", ".join(map(repr, by_case or get_close_matches(name, seen) or sorted(seen)[:5]))
        others = f", while some run in {similar}" if similar else ""
        yield f"no chain runs in {what} {name!r} yet{others}; if one should, check the name"


def warn(warnings: Iterable[str]) -> None:
    """In a user's program structlog is not set up as a rule, and would print to standard output."""
    for text in warnings:
        (structlog.get_logger() if structlog.is_configured() else logging.getLogger("bupu")).warning(text)
