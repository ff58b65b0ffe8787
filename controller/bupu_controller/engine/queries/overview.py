"""What the page says of a whole region, and no window's report holds."""

from bupu_controller.engine.slots import lowest_of_rings
from bupu_controller.engine.state import State


def count_vehicles(state: State) -> int:
    """Each counts once, however many services it has."""
    fleet, slots = state.fleet, state.fleet.present()
    if fleet.is_plain:
        return len(slots)
    return len(lowest_of_rings(fleet.latest, slots[fleet.latest["present"][slots]]))
