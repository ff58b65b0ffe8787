import gzip

import pytest

from bupu_producers.traces.paper import read_antloc, read_cells, read_poa
from bupu_schemas import Arrive, Handover, InputError, Leave
from bupu_schemas.scenario import Service
from bupu_schemas.service_mix import ServiceMix

POA = """// a comment

t = 10
usrs_that_left:
new_usrs: (0,1)(7, 2)
old_usrs:
t = 11
usrs_that_left: 7
new_usrs: (7,1)
old_usrs: (0,2)"""
EVENTS = [
    Arrive(10, "0", "1", "s"),
    Arrive(10, "7", "2", "s"),
    Leave(11, "7"),
    Arrive(11, "7", "1", "s"),
    Handover(11, "0", "2"),
]


def events_of(path):
    return [event for step in read_poa(path, {"1", "2"}, lambda _: "s") for event in step.events]


@pytest.mark.parametrize(
    "data",
    [
        POA.encode(),
        POA.encode("utf-8-sig"),
        POA.encode("utf-16"),
        POA.replace("\n", "\r\n").encode(),
        POA.upper().encode(),
        gzip.compress(POA.encode()),
    ],
    ids=["plain", "bom", "utf-16", "crlf", "upper", "gzip"],
)
def test_a_poa_trace(tmp_path, data):
    (tmp_path / "t.poa").write_bytes(data)
    assert events_of(tmp_path / "t.poa") == EVENTS


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("(0,2)", "(0,9)", "line 10: PoA '9' is not in the scenario"),
        ("(0,2)", "(0,", "line 10: '(0,' is not an (id,poa) pair"),
        ("(0,2)", "(5,2)", "line 10: vehicle '5' hands over but is not present"),
        ("left: 7", "left:", "line 9: vehicle '7' arrives but is already present"),
        ("t = 11", "t = soon", "line 7: the time 'soon'"),
    ],
)
def test_a_faulty_poa_trace_is_named_with_its_line(tmp_path, old, new, message):
    (tmp_path / "t.poa").write_text(POA.replace(old, new))
    with pytest.raises(InputError) as error:
        events_of(tmp_path / "t.poa")
    assert f"t.poa, {message}" in str(error.value)


def test_cells_and_antennas(tmp_path):
    (tmp_path / "c").write_text("// p c\n0 205\n1 54\n")
    (tmp_path / "a").write_text("Antennas of 2020\nID;X;Y\n0;4689,5;-3\n")
    assert read_cells(tmp_path / "c") == {"0": 205, "1": 54}
    assert read_antloc(tmp_path / "a") == {"0": (4689.5, -3)}


def mix(share, seed=0):
    return ServiceMix(
        [Service(name="rt", target_delay_ms=1, share=share), Service(name="std", target_delay_ms=1)], seed
    )


@pytest.mark.parametrize("tenths", range(11))
def test_numeric_ids_follow_the_papers_rule(tenths):
    assert [mix(tenths / 10)(str(120 + digit)) for digit in range(10)] == ["rt"] * tenths + ["std"] * (10 - tenths)


@pytest.mark.parametrize(("share", "pattern"), [(0.3, "car{}"), (0.25, "{}")])
def test_other_ids_and_finer_shares_use_a_seeded_hash(share, pattern):
    first, second = ([mix(share, seed)(pattern.format(number)) for number in range(4000)] for seed in (0, 1))
    assert first.count("rt") / 4000 == pytest.approx(share, abs=0.02)
    assert first != second
