"""A vehicle's list of services, from a mapping or from a table."""

import msgspec
import pytest

from bupu_producers.gateway.decoding import Message
from bupu_producers.gateway.reader import Reader
from bupu_producers.gateway.service_table import read_service_table
from bupu_schemas import InputError
from bupu_schemas.mapping import Mapping

MAPPING = msgspec.convert({"version": 1, "vehicle": "id", "cell": "cell", "services": "uses"}, Mapping)


@pytest.mark.parametrize(
    ("vehicle", "uses", "wanted"),
    [
        ("x", ["teleop", "map", "map"], ("map", "teleop")),
        ("x", "teleop; map", ("map", "teleop")),
        ("x", ["map"], "map"),
        ("x", [], None),
        ("bus", ["tv"], ("map", "teleop")),
    ],
)
def test_the_table_goes_before_the_source(tmp_path, vehicle, uses, wanted):
    (path := tmp_path / "services.csv").write_text("Vehicle,Service\nbus,teleop\nbus,map\ncar,map;teleop\n")
    reader = Reader(MAPPING, read_service_table(path, ["map", "teleop"]))
    (report,) = reader.read(Message(msgspec.json.encode({"id": vehicle, "cell": "a", "uses": uses}))).reports
    assert report.service == wanted
    with pytest.raises(InputError, match="line 2: service 'teleop' is not in the scenario"):
        read_service_table(path, ["map"])
