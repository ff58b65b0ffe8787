"""The file that says how simulated agents behave, version 1. Times are the trace's."""

from math import inf
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, field

from bupu_producers.files.toml import parse_toml, read_toml
from bupu_schemas.errors import InputError
from bupu_schemas.events import Id
from bupu_schemas.outputs import Command
from bupu_schemas.region import Region
from bupu_schemas.scenario import Amount, Section, Share


class Period(Section, frozen=True, kw_only=True):
    since: float = field(default=-inf, name="from")
    until: float = inf

    def holds(self, time: float) -> bool:
        return self.since <= time < self.until


class Rule(Period, frozen=True, kw_only=True):
    """How the commands that match all its names go. What it leaves out stays as the rules before it have it."""

    datacenter: Id | None = None
    service: Id | None = None
    vehicle: Id | None = None
    seconds: Amount | None = None
    spread: Annotated[float, Meta(ge=0, le=3)] | None = None
    fail: Share | None = None
    hang: Share | None = None

    def matches(self, command: Command, datacenter: str, time: float) -> bool:
        return (
            self.datacenter in (None, datacenter)
            and self.service in (None, command.service)
            and self.vehicle in (None, command.vehicle)
            and self.holds(time)
        )


class Outage(Period, frozen=True, kw_only=True):
    datacenters: tuple[Id, ...] | None = None
    """Whose agents are silent. None is all."""


class AgentScript(Section, frozen=True, kw_only=True):
    version: Literal[1] = 1
    starts: tuple[Rule, ...] = ()
    stops: tuple[Rule, ...] = ()
    resizes: tuple[Rule, ...] = ()
    """They take no time, and can only fail."""
    outages: tuple[Outage, ...] = ()


def read_agent_script(path: Path, region: Region) -> AgentScript:
    script, _ = parse_toml(read_toml(path), str(path), AgentScript, "agent script")
    if any((rule.seconds, rule.spread, rule.hang) != (None, None, None) for rule in script.resizes):
        raise InputError(f"{path}: a resize takes no time, so [[resizes]] has no `seconds`, `spread` or `hang`")
    rules = *script.starts, *script.stops, *script.resizes
    datacenters = {rule.datacenter for rule in rules} | {n for o in script.outages for n in o.datacenters or ()}
    for what, named, known in (
        ("datacenter", datacenters, region.topology.names),
        ("service", {rule.service for rule in rules}, [service.name for service in region.services]),
    ):
        if unknown := sorted(filter(None, named.difference(known))):
            raise InputError(f"{path}: {what} {unknown[0]!r} is not in the scenario")
    for period in (*rules, *script.outages):
        if not period.since < period.until:
            raise InputError(f"{path}: `until` ({period.until:g}) must be later than `from` ({period.since:g})")
    return script
