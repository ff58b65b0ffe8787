"""The first release's own code, from the repository's history."""

import io
import os
import subprocess
import tarfile

import pytest

from tests.support.processes import ROOT

COMMIT = "49859bb"
_FOLDERS = "schemas", "transport", "controller", "producers", "agents", "lab", "cli"


def first_release(folder):
    """An environment in which `bupu` is the first release."""
    archive = subprocess.run(["git", "archive", COMMIT, *_FOLDERS], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs commit {COMMIT} in the repository's history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return os.environ | {"PYTHONPATH": os.pathsep.join(str(folder / name) for name in _FOLDERS)}
