"""The Python names that docs/policies.md promises, and no others, are what the packages export."""

import importlib
import re

import pytest

from tests.support.processes import ROOT


def promised():
    table, names = (ROOT / "docs/policies.md").read_text().partition("## Public names")[2], {}
    for package, cell in re.findall(r"^\| `([\w.]+)` \| (.*) \|$", table, re.MULTILINE):
        names.setdefault(package, set()).update(re.findall(r"`(\w+)`", cell))
    return names


@pytest.mark.parametrize(
    "package", ["bupu_schemas", "bupu_transport", "bupu_agents", "bupu_controller.placement", "bupu_lab"]
)
def test_a_package_exports_what_the_manual_promises(package):
    module = importlib.import_module(package)
    assert {name for name in module.__all__ if hasattr(module, name)} == promised()[package]
