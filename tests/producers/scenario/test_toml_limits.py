"""A TOML file past a limit is refused before it is parsed, and one that only looks so is read."""

import gzip
import tomllib

import pytest

from bupu_lab.agent_script import read_agent_script
from bupu_producers.files import toml
from bupu_producers.scenario.load import load_scenario
from bupu_schemas import InputError
from tests.support.regions import town, town_file

READERS = [load_scenario, lambda path: read_agent_script(path, town())]
DOTS = ".a" * 30_000


@pytest.mark.parametrize("read", READERS)
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"\na{DOTS} = 1", r"32 dotted parts in a key at most \(at line 2\)"),
        (f"[a{DOTS}]", "32 dotted parts"),
        (f"[[a{DOTS}]]", "32 dotted parts"),
        (f"x = {{a{DOTS} = 1}}", "32 dotted parts"),
        ("a" + """ . "#" . '"'""" * 3000, "32 dotted parts"),
        (f"x = '''\n#''''\na{DOTS} = 1", "32 dotted parts"),
        ("x = " + "1" * 200_000, "100,000 characters in a key or a value"),
        ("x = " + "1" * 5000, "digits"),
        ("x = " + "[" * 5000, "nested too deeply"),
        ("x = [" + "{}," * 600_000 + "]", "600,000 tables"),
        ("".join(f"[[t{n}.a.b.c.d]]\n" for n in range(21_000)), "100,000 of them with a name"),
        ("".join(f"t{n}.a.b.c.d = []\n" for n in range(21_000)), "100,000 of them with a name"),
    ],
    ids=lambda text: text[:12],
)
def test_a_file_past_a_limit_is_refused(tmp_path, read, text, cause):
    (path := tmp_path / "big.toml").write_text(text)
    with pytest.raises(InputError, match=f"big.toml: .*{cause}"):
        read(path)


@pytest.mark.parametrize("read", READERS)
def test_a_packed_file_is_measured_as_it_unpacks(tmp_path, read):
    comments = b"".join(b"# %197d\n" % number for number in range(5000))  # within the limit on packing
    (path := tmp_path / "big.toml.gz").write_bytes(gzip.compress(comments) * 200)
    with pytest.raises(InputError, match="32,000,000 characters"):
        read(path)


def test_values_are_counted(monkeypatch):
    monkeypatch.setattr(toml, "MAX_ITEMS", 100)
    toml.check_size("x = [" + "1.5," * 99 + "]")
    with pytest.raises(ValueError, match="100 keys, values and comments"):
        toml.check_size("x = [" + "1.5," * 100 + "]")


@pytest.mark.parametrize("quoted", ['"\\"{}"', "'{}'", '"""\n""{}\n"""""', "'''\n{}'''", "1 # {}"])
def test_dots_in_text_are_no_key(quoted):
    text = f"x = {quoted.format(DOTS)}\ny.z = 1.5"
    assert toml.parse_toml(text, "file", dict, "table")[0] == tomllib.loads(text)


def test_the_rows_of_a_list_have_no_name(tmp_path, monkeypatch):
    monkeypatch.setattr(toml, "MAX_NAMED_TABLES", 10)
    rows = "".join(f'[[topology.poas]]\nname = "p.{n}"\ndatacenter = "a"\nx = {n}.5\ny = 0.5\n' for n in range(2000))
    (path := town_file(tmp_path)).write_text(path.read_text() + rows)
    assert len(load_scenario(path).region.topology.poa_names) == 2000
