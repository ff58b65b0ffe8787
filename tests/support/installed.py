"""Servers that the tests install into `.cache/` at their first use."""

import fcntl
import shutil
from pathlib import Path

from tests.support.processes import ROOT


def installed(name, install):
    """The folder of that name. `install` fills it, unless an earlier run has done so to the end."""
    folder = ROOT / ".cache" / name
    if (folder / "complete").exists():  # with no wait for another's installation
        return folder
    with Path(__file__).open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # tests run in several processes
        if not (folder / "complete").exists():
            shutil.rmtree(folder, ignore_errors=True)
            install(folder)
            (folder / "complete").touch()
    return folder
