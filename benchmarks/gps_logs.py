"""Time and memory to read an unsorted GPS log: `python -m benchmarks.gps_logs [ROWS ...]`."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.csv

from tests.support.processes import BUPU, bupu

_ROWS_PER_VEHICLE, _SECONDS = 1000, 20_000


def write_log(path: Path, rows: int) -> None:
    """Vehicles circle at about 10 m/s and report at random times, to the millisecond. The rows are in no order."""
    draw, vehicles = np.random.default_rng(0), rows // _ROWS_PER_VEHICLE
    centres, radii = draw.uniform(-0.05, 0.05, (2, vehicles)), draw.uniform(0.005, 0.03, vehicles)
    names = pyarrow.array([f"veh-{number:06x}" for number in range(vehicles)])
    with path.open("wb") as file:
        for first in range(0, rows, 200_000):
            who, ms = draw.integers([[vehicles], [_SECONDS * 1000]], size=(2, min(200_000, rows - first)))
            angle = ms * 1e-7 / radii[who]
            lon, lat = (centres[:, who] + radii[who] * (np.cos(angle), np.sin(angle)) + [[10], [50]]).round(6)
            times = pyarrow.array(1_930_000_000_000 + ms, pyarrow.timestamp("ms", "UTC"))
            table = pyarrow.table([names.take(who), times, lat, lon], ["vehicle_id", "timestamp", "lat", "lon"])
            pyarrow.csv.write_csv(table, file, pyarrow.csv.WriteOptions(include_header=not first))


def measure(rows: int, folder: Path) -> dict[str, float]:
    write_log(log := folder / "log.csv", rows)
    began = time.perf_counter()
    command = [*BUPU, "trace", "info", str(log), "--scenario", str(folder / "city.toml"), "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout
        info, (_, _, usage) = json.load(process.stdout), os.wait4(process.pid, 0)
    seconds = round(time.perf_counter() - began, 1)
    return {"rows": rows, "seconds": seconds, "peak_mb": usage.ru_maxrss // 1024, "handovers": info["handovers"]}


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        write_log(small := Path(name, "small.csv"), 200_000)
        bupu("scenario", "build", small, "--out", Path(name, "city.toml"))
        for rows in map(int, sys.argv[1:] or ("1000000", "10000000")):
            print(json.dumps(measure(rows, Path(name))), flush=True)


if __name__ == "__main__":
    main()
