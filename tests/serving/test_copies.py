"""The example's program, with an agent for each site."""

import json
import os
import shlex
import subprocess
import sys

import pytest

from tests.support.drive.example import FOLDER
from tests.support.processes import free_port, wait_until
from tests.support.regions import arrive, tick, town_file

COPIES = [sys.executable, str(FOLDER / "copies.py")]


@pytest.mark.long
def test_each_end_of_a_migration_does_only_its_own_half(deployment, tmp_path):
    shared = os.environ | {"XDG_STATE_HOME": str(tmp_path), "BUPU_LOOKUP": f"127.0.0.1:{free_port()}"}
    sites = {name: shared | {"COPIES": str(tmp_path / name)} for name in "ab"}

    def copies_after(*event):
        deployment.send(list(event))
        count = len(deployment.committed(event[0]["time"]))
        wait_until(lambda: (tmp_path / "a.log").read_text().count("\n") == count, "the source's agent")
        wait_until(lambda: (tmp_path / "b.log").read_text().count("\n") == count - 1, "the destination's agent")
        listed = {name: subprocess.check_output([*COPIES, "list"], env=site) for name, site in sites.items()}
        return {name: [json.loads(line)["datacenter"] for line in text.splitlines()] for name, text in listed.items()}

    deployment.controller(town_file(tmp_path))
    for name, site in sites.items():
        flags = "--datacenter", name, "--commands", tmp_path / f"{name}.log", "--exec", shlex.join([*COPIES, "exec"])
        _, log = deployment.start("agent", *flags, env=site)
        wait_until(lambda log=log: "following" in log.read_text(), log)
    try:
        assert copies_after(arrive(0, "v", "a", "edge"), tick(1)) == {"a": ["a"], "b": []}
        handover = {"type": "handover", "time": 1, "vehicle": "v", "poa": "b"}
        assert copies_after(handover, tick(2)) == {"a": [], "b": ["b"]}
    finally:
        for site in sites.values():
            subprocess.run([*COPIES, "stop"], env=site, check=True)
