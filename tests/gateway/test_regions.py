"""One gateway before several regions."""

import pytest

from bupu_schemas import InputError
from tests.gateway.samples import devices, fix
from tests.gateway.test_lists import when


def test_a_position_goes_to_the_nearest_poa_of_any_region_and_a_crossing_is_a_leave_and_an_arrival(
    gateway, city, suburb
):
    one = gateway("owntracks", scenarios=(city, suburb))
    assert when(one.send(fix("a", (lon, 49.60)), after=100) for lon in (6.12, 6.13, 6.145, 6.16, 6.12, 6.3)) == {
        1: ["city: arrive a east"],
        3: ["city: leave a", "suburb: arrive a mill"],
        5: ["city: arrive a east", "suburb: leave a"],
        6: ["city: leave a"],
    }
    assert one.intake.presence.vehicles == {"city": 0, "suburb": 0}


@pytest.mark.parametrize(
    "table",
    [
        "cell,poa,region\n1,north,city\n2,north,suburb\n3,mill,\n",
        "radio,cell,lon,lat\nNR,1,6.11,49.62\nNR,2,6.19,49.62\nNR,3,6.15,49.60\n",
    ],
)
def test_one_table_has_the_cells_of_all_regions(gateway, city, suburb, tmp_path, table):
    (cells := tmp_path / "cells.csv").write_text(table)
    one = gateway("open5gs", "--cells", cells, scenarios=(city, suburb))
    assert [one.poll(devices(a=cell)) for cell in (1, 2, 3)] == [
        ["city: arrive a north"],
        ["city: leave a", "suburb: arrive a north"],
        ["suburb: handover a mill"],
    ]
    assert one.counted() == {} and not one.intake.presence.arrivals("city")


def test_a_table_must_say_which_of_two_poas_of_one_name_it_means(gateway, city, suburb, tmp_path):
    (cells := tmp_path / "cells.csv").write_text("cell,poa\n1,north\n")
    with pytest.raises(InputError, match="in a column `region`"):
        gateway("open5gs", "--cells", cells, scenarios=(city, suburb))
