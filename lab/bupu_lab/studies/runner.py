"""Run a study's jobs on all cores, and keep each result at once so that an interrupted study resumes."""

import hashlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from itertools import islice
from pathlib import Path
from typing import Any

import msgspec

from bupu_controller.placement.registry import BUILT_IN, LBOUND, make_policy
from bupu_lab.studies.code import OWN_PACKAGES, entry_point_of, loaded_packages, stamp_of
from bupu_producers.scenario.load import Setup
from bupu_producers.traces.formats import TraceOptions
from bupu_producers.traces.open import depends_on_seed

Row = dict[str, Any]
Measure = Callable[[Setup, TraceOptions], Row]
"""A module-level function, so that another process can find it."""


@dataclass(frozen=True)
class Job:
    """It is run once for each seed."""

    measure: Measure
    overrides: Row


class _Run(msgspec.Struct, omit_defaults=True):
    """A line of `runs.jsonl`."""

    key: str
    settings: Row
    result: Row
    code: dict[str, str | None] = {}
    """For an installed policy: the stamp of each package that was loaded."""


@dataclass(frozen=True)
class Study:
    setup: Setup
    options: TraceOptions
    out: Path
    seeds: Sequence[int]
    processes: int
    progress: Callable[[int, int], None]
    """Takes the runs done and the runs in all."""

    @property
    def services(self) -> list[str]:
        return [service.name for service in self.setup.scenario.services]

    def run(self, jobs: Sequence[Job]) -> list[list[Row]]:
        """Each job's results, by seed."""
        seeds_of_bounds = cache(self._seeds_of_bounds)
        seeds = [
            seeds_of_bounds(job.overrides.get("rt_share")) if job.overrides.get("policy") == LBOUND else self.seeds
            for job in jobs
        ]
        each = zip(jobs, seeds, strict=True)
        results = iter(self._run([Job(job.measure, job.overrides | {"seed": n}) for job, own in each for n in own]))
        return [list(islice(results, len(own))) for own in seeds]

    def _seeds_of_bounds(self, rt_share: float | None) -> Sequence[int]:
        """The bounds break no ties, so one run is enough where the seed does not shape the trace either."""
        differ = len(self.seeds) > 1 and depends_on_seed(self.setup.overridden(rt_share=rt_share), self.options)
        return self.seeds if differ else self.seeds[:1]

    def _run(self, jobs: Sequence[Job]) -> list[Row]:
        """Of jobs that name their seeds. `runs.jsonl` supplies the results that it has for the same inputs and code."""
        self.out.mkdir(parents=True, exist_ok=True)
        runs_file, stamp, entry_point = self.out / "runs.jsonl", cache(stamp_of), cache(entry_point_of)
        setups = [self.setup.overridden(**job.overrides) for job in jobs]
        controls = [setup.scenario.control for setup in setups]
        for control in controls:
            if control.policy not in BUILT_IN:
                make_policy(control)
        is_installed = [entry_point(control.policy) is not None for control in controls]
        # Now, so that an edit during the study is not taken for the code that ran.
        for package in loaded_packages() if any(is_installed) else ():
            stamp(package)
        shared = [self.inputs(), list(map(stamp, OWN_PACKAGES))]
        keys = [
            _digest([shared, job.measure.__name__, setup.scenario, entry_point(setup.scenario.control.policy)])
            for job, setup in zip(jobs, setups, strict=True)
        ]
        done = {
            run.key: run.result
            for run in _read_runs(runs_file)
            if run.key in keys and all(then and then == stamp(package) for package, then in run.code.items())
        }
        missing = {key: number for number, key in enumerate(keys) if key not in done}
        self.progress(len(jobs) - len(missing), len(jobs))
        with _pool(self.processes) as pool, runs_file.open("ab", buffering=0) as file:
            futures = {pool.submit(_measure, jobs[n].measure, setups[n], self.options): n for n in missing.values()}
            for future in as_completed(futures):
                number, (result, packages) = futures[future], future.result()
                done[keys[number]] = result
                code = {package: stamp(package) for package in sorted(packages)} if is_installed[number] else {}
                file.write(msgspec.json.encode(_Run(keys[number], jobs[number].overrides, result, code)) + b"\n")
                self.progress(sum(key in done for key in keys), len(jobs))
        return [done[key] for key in keys]

    def inputs(self) -> Row:
        """All that results depend on, beside the scenario."""
        files = {}
        for path in [*self.setup.files(), *self.options.files()]:
            with path.open("rb") as file:
                files[str(path) if path.name in files else path.name] = hashlib.file_digest(file, "sha256").hexdigest()
        versions = {name: version(name) for name in ("bupu", "numpy", "numba", "highspy")}
        return {"versions": versions, "sha256": files, "trace_options": self.options}


def _digest(value: object) -> str:
    return hashlib.sha256(msgspec.json.encode(value, enc_hook=str)).hexdigest()


def _measure(measure: Measure, setup: Setup, options: TraceOptions) -> tuple[Row, set[str]]:
    return measure(setup, options), loaded_packages()


def _read_runs(path: Path) -> list[_Run]:
    runs = []
    data = path.read_bytes() if path.exists() else b""
    whole = data[: data.rfind(b"\n") + 1]
    if whole != data:  # an interruption cut the last line short
        os.truncate(path, len(whole))
    for line in whole.splitlines():
        with suppress(msgspec.DecodeError):
            runs.append(msgspec.json.decode(line, type=_Run))
    return runs


def _start_worker() -> None:
    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()


@contextmanager
def _pool(processes: int) -> Iterator[ProcessPoolExecutor]:
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"), _start_worker)
    try:
        yield pool
    except BaseException:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
