"""Which vehicle or datacenter a typed name stands for."""

import pytest

from bupu_controller.engine.queries.find import find_exactly, find_loosely, vehicle_names
from bupu_schemas import Arrive, Tick
from tests.support.regions import engine_for, town, windows_of


@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        ("west\t", ("datacenter", "west")),
        ("EAST", ("datacenter", "east")),
        ("West", ("vehicle", "West")),
        ("17 ", ("vehicle", "17")),
        (" 17", ("vehicle", " 17")),
        ("STRASSE", ("vehicle", "Straße")),
        ("1", None),
        ("", None),
    ],
)
def test_the_name_as_it_was_typed_goes_first(typed, expected):
    engine = engine_for(town(leaf_cpu=100))
    windows_of(engine, [*(Arrive(0, name, "a", "far") for name in ("West", "17", " 17", "Straße")), Tick(1)])
    state = engine.state
    assert (find_exactly(state, typed) or find_loosely(state.region.topology, vehicle_names(state), typed)) == expected
