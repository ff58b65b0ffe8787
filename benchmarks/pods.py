"""Build the images from the Dockerfiles, and serve vehicles from real containers on two nodes. It needs root.

    python -m benchmarks.pods

It updates the controller and rolls out a revision while they drive. Beyond what `.ci/run` installs, it needs Debian's
buildah and mmdebstrap. It fails unless all is in order, and keeps its logs in the folder that it names.
"""

import json
import tempfile
from itertools import pairwise
from pathlib import Path

from tests.support.pods import images
from tests.support.pods.drive import SIMULATION
from tests.support.pods.verdict import judged_drive
from tests.support.processes import bupu


def measure(folder):
    seen = judged_drive(folder, "long")
    assert seen["images"] == [[image] for image in images.COUNTERS], seen["images"]
    assert not seen["compiled in pods"], seen["compiled in pods"]
    bupu(*SIMULATION, folder / "simulated.jsonl")
    assert (folder / "simulated.jsonl").read_text() == (folder / "simulated-in-image.jsonl").read_text()
    vehicles = seen["vehicles"].values()
    steps = [step for vehicle in vehicles for step in pairwise(vehicle["replies"])]
    return {
        "seconds": seen["seconds"],
        "vehicles": len(vehicles),
        "replies, all counted once": sum(len(vehicle["replies"]) for vehicle in vehicles),
        "requests with no reply": sum(vehicle["unanswered"] for vehicle in vehicles),
        "handovers of state": sum(one["endpoint"] != later["endpoint"] for one, later in steps),
        "longest seconds between two replies": round(max(later["at"] - one["at"] for one, later in steps), 2),
        "commands, all as undisturbed": seen["commands"],
    }


def main():
    print("logs:", folder := Path(tempfile.mkdtemp(prefix="bupu-pods-")), flush=True)
    try:
        images.build(folder / "images")
        print(json.dumps(measure(folder), indent=2))
    finally:
        for archive in folder.glob("images/*.tar"):
            archive.unlink()


if __name__ == "__main__":
    main()
