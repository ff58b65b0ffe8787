"""What the page says of a whole region, and no window's report holds."""

from bupu_controller.engine.slots import lowest_of_rings
from bupu_controller.engine.state import State


def count_vehicles(state: State) -> int:
    """Each counts once, however many services it has."""
    fleet, slots = state.fleet, state.fleet.present()
    if fleet.is_plain:
        return len(slots)
    return len(lowest_of_rings(fleet.latest, slots[fleet.latest["present"][slots]]))


def replay_has_ended(state: State) -> bool:
    """The feed's last event was the tick that ends a replay."""
    return state.feed.silence.of_replay and not state.feed.silence.in_replay
