"""The first release's own code, from the repository's history."""

import io
import os
import subprocess
import tarfile

import pytest

from tests.support.processes import ROOT

COMMIT, RELEASE_0_2 = "49859bb", "0a5fb53"
_FOLDERS = "schemas", "transport", "controller", "producers", "agents", "lab", "cli"


def first_release(folder, commit=COMMIT):
    """An environment in which `bupu` is the first release, or that of another commit."""
    archive = subprocess.run(["git", "archive", commit, *_FOLDERS], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs commit {commit} in the repository's history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return os.environ | {"PYTHONPATH": os.pathsep.join(str(folder / name) for name in _FOLDERS)}
