"""Policies by name: the built-in ones, `module:make`, and those under the entry point `bupu.policies`."""

import sys
from collections.abc import Callable
from importlib.metadata import EntryPoint, entry_points
from inspect import signature

from bupu_controller.placement.baselines import cpvnf, first_fit
from bupu_controller.placement.bottom_up import bottom_up
from bupu_controller.placement.bupu import BUPU, Reshuffling
from bupu_controller.placement.following import AlwaysMigrate, NeverMigrate
from bupu_controller.placement.policy import Policy
from bupu_controller.placement.within_resources import Place
from bupu_schemas.errors import InputError, PolicyError
from bupu_schemas.region import Region
from bupu_schemas.scenario import Control

LBOUND = "lbound"
"""Not a policy: its placements are fractions, which only the lab can use."""
OPTIMAL = "optimal"
"""It knows the whole trace, which only the lab does."""


def _bupu_plus(control: Control) -> Policy:
    from bupu_controller.placement.plus.policy import BupuPlus

    return BupuPlus(control.migration_budget, control.least_stay, control.standby_budget)


_BUILT_IN: dict[str, Callable[[Control], Policy]] = {
    "bupu": lambda _: BUPU,
    "bupu-plus": _bupu_plus,
    "first-fit": lambda _: Reshuffling(first_fit),
    "cpvnf": lambda _: Reshuffling(cpvnf),
    "never-migrate": lambda _: NeverMigrate(),
    "always-migrate": lambda _: AlwaysMigrate(),
}
BUILT_IN = (*_BUILT_IN, LBOUND, OPTIMAL)


def placement_rule(control: Control) -> Place:
    """The rule by which the policy places all chains anew. For an installed policy, bottom-up stands in."""
    return {"first-fit": first_fit, "cpvnf": cpvnf}.get(control.policy, bottom_up)


def keeps_standbys(region: Region) -> bool:
    """Or may, as any policy of a user's."""
    if (name := region.control.policy) not in BUILT_IN:
        return True
    return name == "bupu-plus" and any(service.violation_cost for service in region.services)


def make_policy(control: Control) -> Policy:
    name = control.policy
    if name in _BUILT_IN:
        return _BUILT_IN[name](control)
    if name == LBOUND:
        raise InputError("lbound splits chains over datacenters and gives no commands: it is for simulate and study")
    if name == OPTIMAL:
        raise InputError("optimal must know the whole trace: it is for simulate, and for the cost and sweep studies")
    make, options = _find(name), control.policy_options
    options = options if len(signature(make).parameters) > 1 else {}  # it may read them from `control`
    try:
        signature(make).bind(control, **options)
    except TypeError as error:
        raise InputError(f"policy {name!r} cannot be called as make(control, **options): {error}") from None
    try:
        return make(control, **options)
    except Exception as error:
        raise PolicyError.of(f"policy {name!r} cannot be made", error) from error


def _find(name: str) -> Callable[..., Policy]:
    installed = entry_points(group="bupu.policies")
    if name in installed.names:
        entry = installed[name]
    elif ":" in name and EntryPoint.pattern.match(name):
        entry = EntryPoint(name, name, "bupu.policies")
        sys.path += [""] * ("" not in sys.path)  # the working directory
    else:
        known = ", ".join([*BUILT_IN, *sorted(installed.names)])
        raise InputError(f"unknown policy {name!r}; there are {known}, and any of your own as module:make")
    try:
        make: Callable[..., Policy] = entry.load()
        signature(make)
    except Exception as error:
        raise PolicyError.of(f"policy {name!r} cannot be loaded", error) from error
    return make
