"""Policies by name: the built-in ones, and those that other packages offer under the entry point `bupu.policies`."""

from collections.abc import Callable
from importlib.metadata import entry_points

from bupu_controller.placement.baselines import cpvnf, first_fit
from bupu_controller.placement.bottom_up import bottom_up
from bupu_controller.placement.bupu import BUPU, Reshuffling
from bupu_controller.placement.policy import Policy
from bupu_controller.placement.within_resources import Place
from bupu_schemas.errors import InputError
from bupu_schemas.region import Region
from bupu_schemas.scenario import Control

LBOUND = "lbound"
"""Not a policy: its placements are fractions, which only the lab can use."""


def _bupu_plus(control: Control) -> Policy:
    from bupu_controller.placement.plus.policy import BupuPlus

    return BupuPlus(control.migration_budget, control.least_stay, control.standby_budget)


_BUILT_IN: dict[str, Callable[[Control], Policy]] = {
    "bupu": lambda _: BUPU,
    "bupu-plus": _bupu_plus,
    "first-fit": lambda _: Reshuffling(first_fit),
    "cpvnf": lambda _: Reshuffling(cpvnf),
}


def placement_rule(control: Control) -> Place:
    """The rule by which the policy places all chains anew. For an installed policy, bottom-up stands in."""
    return {"first-fit": first_fit, "cpvnf": cpvnf}.get(control.policy, bottom_up)


def keeps_standbys(region: Region) -> bool:
    return region.control.policy == "bupu-plus" and any(service.violation_cost for service in region.services)


def make_policy(control: Control) -> Policy:
    name = control.policy
    if name in _BUILT_IN:
        return _BUILT_IN[name](control)
    if name == LBOUND:
        raise InputError("lbound splits chains over datacenters and gives no commands: it is for simulate and study")
    installed = entry_points(group="bupu.policies")
    if name not in installed.names:
        raise InputError(
            f"unknown policy {name!r}; there are {', '.join([*_BUILT_IN, LBOUND, *sorted(installed.names)])}"
        )
    try:
        policy: Policy = installed[name].load()(control)
    except Exception as error:
        raise InputError(f"policy {name!r} cannot be loaded: {type(error).__name__}: {error}") from error
    return policy
