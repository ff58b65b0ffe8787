"""Which vehicle or datacenter a person means by what they have typed."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

from bupu_controller.engine.state import State
from bupu_controller.native.arrays import NOWHERE
from bupu_controller.native.text_columns import TextColumn
from bupu_schemas.region import Topology


class Found(NamedTuple):
    kind: Literal["datacenter", "vehicle"]
    """An instance is explained as a vehicle is."""
    name: str


def find_exactly(state: State, text: str) -> Found | None:
    """As it was typed, or else without the spaces around it. It reads no list of names."""
    for name in (text, text.strip()):
        if name in state.tree.index:
            return Found("datacenter", name)
        if state.fleet.vehicles.numbers(TextColumn.of([name]))[0] != NOWHERE:
            return Found("vehicle", name)
    return None


def vehicle_names(state: State) -> TextColumn:
    """With the instances'. They stay valid whatever becomes of the state."""
    return state.fleet.vehicles.names(state.fleet.present()).copy()


def find_loosely(topology: Topology, vehicles: TextColumn, text: str) -> Found | None:
    """In capitals or not. A PoA stands for its datacenter."""
    if (number := _place_of(text, topology.names)) is not None:
        return Found("datacenter", topology.names[number])
    if (number := _place_of(text, names := vehicles.values())) is not None:
        return Found("vehicle", names[number])
    if (number := _place_of(text, topology.poa_names)) is not None:
        return Found("datacenter", topology.names[topology.poa_datacenter[number]])
    return None


def _place_of(text: str, names: Iterable[str]) -> int | None:
    wanted = text.strip().casefold()
    return next((place for place, name in enumerate(names) if name.strip().casefold() == wanted), None)
