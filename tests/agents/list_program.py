"""Lists the copies of `program.py`: `list_program.py FOLDER`. The file `more-lines` is printed too.

The copies on a datacenter have the endpoint in `listed-DATACENTER`, which is JSON. Each line also has the fields in
`every-line`. With `hold-list` it waits after it has looked, and with `fail-list` it fails. It logs each run in `lists`.
"""

import json
import sys
import time
from contextlib import suppress
from pathlib import Path

folder = Path(sys.argv[1])
for copy in folder.glob("on/*/*"):
    with suppress(FileNotFoundError):
        chain = copy.read_text() or copy.name
        chain = int(chain) if chain.isdecimal() else chain
        line = {"chain": chain, "datacenter": copy.parent.name, "vehicle": copy.name, "pid": 1}
        with suppress(FileNotFoundError):
            line |= json.loads((folder / "every-line").read_text())
        with suppress(FileNotFoundError, ValueError):
            line["endpoint"] = json.loads((folder / f"listed-{copy.parent.name}").read_text())
        print(json.dumps(line))
with suppress(FileNotFoundError):
    print((folder / "more-lines").read_text())
with (folder / "lists").open("a") as lists:
    lists.write(".")
while (folder / "hold-list").exists():
    (folder / "list-is-held").touch()
    time.sleep(0.05)
sys.exit((folder / "fail-list").exists())
