"""The example in an operator's units, to be edited."""

from tests.support.processes import ROOT

PILOT = ROOT / "examples/pilot.toml"


def pilot(folder, *edits):
    """Each edit is a text that occurs once, and what takes its place."""
    text = PILOT.read_text()
    for old, new in edits:
        assert text.count(old) == 1, old
        text = text.replace(old, new)
    (path := folder / "pilot.toml").write_text(text)
    return path
