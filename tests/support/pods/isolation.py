"""Run a program as root of its own user, network, mount, pid, uts and ipc namespaces.

It has no way out to a network, and can write only to its folder. When it ends, all that it has started ends too.
"""

import os
import subprocess
from pathlib import Path

from tests.support.processes import ROOT, end, wait_until

_NAMESPACES = "--net --mount --pid --uts --ipc --fork --kill-child --mount-proc"
_ONCE_MAPPED = f'read -r _ && exec setpriv --pdeathsig KILL unshare {_NAMESPACES} "$@"'
_MOUNTS = """
set -e
mount --bind "$0" "$0"
mount --bind /proc/sys /proc/sys
mount --bind /proc/sys/net /proc/sys/net
for path in / /proc/sys $(findmnt --submounts --noheadings --list --output TARGET /sys); do
  mount -o remount,bind,ro "$path"
done
for path in /run /var/lib /var/log; do mount -t tmpfs tmpfs $path; done
mount --make-rshared /
ip link set lo up
"$@"
"""
"""A kubelet would set the kernel's own parameters, and make cgroups. The shell stays, to reap orphans."""


def run_isolated(folder, *command, seconds):
    """Raises with the end of its output, unless it succeeds in time."""
    (temporary := folder / "tmp").mkdir(parents=True, exist_ok=True)
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")} | {
        "PATH": f"{os.environ['PATH']}:/usr/sbin",
        "HOME": str(folder),
        "TMPDIR": str(temporary),
        "JAVA_TOOL_OPTIONS": f"-Djava.io.tmpdir={temporary} -XX:-UsePerfData",
    }
    whole = ["unshare", "--user", "sh", "-c", _ONCE_MAPPED, "sh", "sh", "-c", _MOUNTS, folder, *command]
    with (log := folder / "output.log").open("a") as output:
        process = subprocess.Popen(
            list(map(str, whole)), stdin=subprocess.PIPE, stdout=output, stderr=output, cwd=ROOT, env=environment
        )
    try:
        its, ours = Path(f"/proc/{process.pid}"), Path("/proc/self/ns/user").readlink()
        wait_until(lambda: process.poll() is not None or (its / "ns/user").readlink() != ours, "a user namespace")
        assert process.returncode is None, log.read_text()
        for ids in ("uid_map", "gid_map"):
            (its / ids).write_text("0 0 65536")
        process.communicate(b"\n", seconds)
    finally:
        end(process)
    assert process.returncode == 0, f"{log.read_text()[-8000:]}\nThe logs are in {folder}."
