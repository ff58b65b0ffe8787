"""A site's program that keeps its own ledger: `ledger_program.py FOLDER DATACENTER... [--list]`.

`on/DATACENTER/CHAIN` stands for a running copy, and each start and stop is a line in `ledger.jsonl`.
"""

import json
import os
import sys
import time
from pathlib import Path

START_SECONDS = 1


def note(folder, datacenter, chain, copy):
    """With None, the copy has ended."""
    path = folder / "on" / datacenter / chain
    if copy is None:
        path.unlink(missing_ok=True)
    else:
        path.write_text(json.dumps(copy))
    with (folder / "ledger.jsonl").open("a") as ledger:
        ledger.write(json.dumps([time.time(), datacenter, chain, copy]) + "\n")


def main(folder, *ours):
    if "--list" in ours:
        for path in (path for name in ours for path in (folder / "on" / name).glob("*")):
            print(json.dumps({"chain": path.name, "datacenter": path.parent.name, "region": os.environ["BUPU_REGION"]}))
        return
    command = json.load(sys.stdin)
    chain, target = command["chain"], command["datacenter"]
    if command["type"] != "release" and target in ours:
        if not (folder / "on" / target / chain).exists():
            if command["type"] == "resize":
                sys.exit("there is nothing to resize")
            time.sleep(START_SECONDS)
        note(folder, target, chain, {"vehicle": command["vehicle"], "cpu": command["cpu"]})
    if (left := target if command["type"] == "release" else command.get("source")) in ours:
        note(folder, left, chain, None)


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:])
