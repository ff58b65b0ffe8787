"""Compare a chain's wanted copies with what runs. It changes nothing, and knows no program, pod, clock or answer."""

from collections.abc import Mapping, Sequence
from typing import Generic, NamedTuple, TypeVar

from bupu_agents.wanted import Role

_Thing = TypeVar("_Thing")


class Running(NamedTuple, Generic[_Thing]):
    """Something of the chain that runs, such as a pod. A datacenter may have several for one copy."""

    thing: _Thing
    datacenter: str
    is_ready: bool
    has_cpu: bool
    """That which is wanted of it."""
    is_dead: bool = False
    replaced_for: float | None = None
    """If it cannot be resized: the seconds for which it may still serve while another starts."""


class Difference(NamedTuple, Generic[_Thing]):
    start: list[str]
    """The datacenters on which the main copy is missing."""
    resize: list[str]
    """Those on which it has the wrong CPU."""
    stop: list[_Thing]
    main: dict[str, _Thing]
    """By datacenter: what is, or is becoming, the main copy."""


def compare(wanted: Mapping[str, Role], running: Sequence[Running[_Thing]]) -> Difference[_Thing]:
    """`wanted` has each copy's role by its datacenter."""
    mains = [datacenter for datacenter, role in wanted.items() if role is Role.MAIN]
    chosen: dict[str, Running[_Thing]] = {}
    for datacenter in mains:
        candidates = [one for one in running if one.datacenter == datacenter and one.replaced_for is None]
        if candidates:
            chosen[datacenter] = max(candidates, key=lambda one: one.is_ready)

    def stays(one: Running[_Thing]) -> bool:
        role, main = wanted.get(one.datacenter), chosen.get(one.datacenter)
        if role is Role.OLD:
            has_ready = any(other.is_ready for other in running if other.datacenter == one.datacenter)
            return not one.is_dead and (one.is_ready or not has_ready)
        if role is Role.MAIN and one.replaced_for is not None:
            return one.is_ready and one.replaced_for > 0 and not (main and main.is_ready)
        return one is main or role is Role.FOUND

    return Difference(
        start=[datacenter for datacenter in mains if datacenter not in chosen],
        resize=[datacenter for datacenter, one in chosen.items() if not one.has_cpu],
        stop=[one.thing for one in running if not stays(one)],
        main={datacenter: one.thing for datacenter, one in chosen.items()},
    )
