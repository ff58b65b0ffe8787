"""Run each copy as a process of counter.py on this machine. Usage: copies.py exec | list | stop

`exec` and `list` are the programs for `bupu agent`, and `stop` ends all copies. Each copy has a file in the folder
$COPIES. Its process holds a lock on that file, so a file with no lock is a dead copy's.
"""

import fcntl
import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

FOLDER = Path(os.environ.get("COPIES", "results/copies"))
DATACENTERS = json.loads(os.environ.get("BUPU_DATACENTERS", "null"))  # the agent's own, or None if it serves all


def is_ours(datacenter):
    return DATACENTERS is None or datacenter in DATACENTERS


def file_of(command, datacenter):
    name = " ".join(quote(part, safe="") for part in (command["region"], command["chain"], datacenter))
    return FOLDER / f"{name}.json"


def running(path):
    """What the file says, if its copy runs."""
    with suppress(FileNotFoundError), path.open() as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return json.loads(file.read() or "null")  # empty while the copy starts
    return None


def start(command):
    """Returns the endpoint once the copy listens. One that runs already is left as it is."""
    path = file_of(command, command["datacenter"])
    if (copy := running(path)) and copy["vehicle"] == command["vehicle"]:
        return copy["endpoint"]
    stop(path)
    copy = {key: command[key] for key in ("region", "vehicle", "chain", "datacenter", "service")}
    with path.open("w") as file, (FOLDER / "log").open("a") as log:
        fcntl.flock(file, fcntl.LOCK_EX)
        arguments = [
            sys.executable,
            Path(__file__).with_name("counter.py"),
            *copy.values(),
            str(command.get("seats") or ""),
        ]
        process = subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=log, pass_fds=[file.fileno()])
        if not (line := process.stdout.readline()):
            sys.exit(f"the copy did not start: see {log.name}")
        copy |= json.loads(line) | {"pid": process.pid}
        json.dump(copy, file)
    return copy["endpoint"]


def stop(path):
    """The process ends by itself, after a moment in which it only hands over its state."""
    if copy := running(path):
        with suppress(ProcessLookupError):
            os.kill(copy["pid"], signal.SIGTERM)
    path.unlink(missing_ok=True)


def carry_out(command):
    """A migration reaches the agents at both its ends, and each does only its own half.

    A resize needs nothing, since these processes have no limit on their CPU.
    """
    if command["type"] in ("deploy", "migrate") and is_ours(command["datacenter"]):
        print(json.dumps({"endpoint": start(command)}))
    left = command["datacenter"] if command["type"] == "release" else command.get("source")
    if left and is_ours(left):
        stop(file_of(command, left))


if __name__ == "__main__":
    FOLDER.mkdir(parents=True, exist_ok=True)
    match sys.argv[1:]:
        case ["exec"]:
            carry_out(json.load(sys.stdin))
        case ["list"]:
            for copy in filter(None, map(running, FOLDER.glob("*.json"))):
                print(json.dumps(copy))
        case ["stop"]:
            for path in FOLDER.glob("*.json"):
                stop(path)
        case _:
            sys.exit(__doc__)
