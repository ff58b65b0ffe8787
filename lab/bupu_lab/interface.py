"""`bupu simulate` and its sweeps, for Python."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from bupu_controller.placement.policy import Policy
from bupu_controller.placement.registry import BUILT_IN, LBOUND
from bupu_lab import simulation
from bupu_lab.agent_script import read_agent_script
from bupu_lab.outputs import Outputs
from bupu_lab.summary import Summary
from bupu_producers.files.identity import identity
from bupu_producers.scenario.load import OVERRIDES, Setup, load_scenario
from bupu_producers.traces.formats import TraceOptions
from bupu_producers.traces.open import open_trace
from bupu_schemas.errors import InputError, PolicyError
from bupu_schemas.times import parse_time

if TYPE_CHECKING:
    import pyarrow

Source = str | Path | Mapping[str, Any]
_OF_TRACE = {
    "start": "start",
    "from_": "start",
    "from": "start",
    "until": "until",
    "events": "script",
    "net": "network",
}
_OF_TRACE |= {name: name for name in ("coordinates", "persons", "step", "forecast")}
_FILES = "commands", "windows", "intervals", "plot", "agents"


class Run(Summary, kw_only=True):
    """A summary with Arrow tables."""

    intervals: Any
    windows: Any
    commands: Any


def read_flags(scenario: Source, flags: Mapping[str, Any]) -> tuple[Setup, TraceOptions]:
    """Those that describe the scenario and its trace."""
    flags = {name: value for name, value in flags.items() if value is not None}
    flags |= flags.pop("set", {})
    if "policy_option" in flags:
        flags["policy_options"] = flags.pop("policy_option")
    for name in (name for name in flags if name not in (*OVERRIDES, *_OF_TRACE) and "." not in name):
        near = get_close_matches(name, [*OVERRIDES, *_OF_TRACE, *_FILES, "tables"], 1)
        raise InputError(f"there is no keyword {name!r}" + (f"; is {near[0]!r} meant?" if near else ""))
    options = {_OF_TRACE[name]: flags.pop(name) for name in _OF_TRACE if name in flags}
    options |= {
        name: parse_time(str(options[name]))
        for name in ("start", "until")
        if name in options and abs(_number(options[name])) != float("inf")
    }
    options |= {name: Path(options[name]) for name in ("script", "network") if name in options}
    return load_scenario(scenario, **flags), TraceOptions(**options)


def _number(value: Any) -> float:
    return 0 if isinstance(value, str) else float(value)


def refuse_unused_options(setup: Setup) -> None:
    if (control := setup.scenario.control).policy_options and control.policy in BUILT_IN:
        raise InputError(f"policy {control.policy!r} takes no options; they are for a policy of your own")


def simulate(scenario: Source, *, policy: str | Policy | None = None, tables: bool = False, **flags: Any) -> Summary:
    """What `bupu simulate` does. Each of its flags is a keyword: `simulate("grid", leaf_cpu=90, until=60)`.

    With `tables`, the result's `intervals`, `windows` and `commands` are Arrow tables.
    """
    commands, windows, intervals, plot, agents = (
        Path(path) if (path := flags.pop(name, None)) else None for name in _FILES
    )
    flags.pop("json", None)
    flags |= {"policy": name_of(policy)} | ({"acknowledgements": True} if agents else {})
    setup, options = read_flags(scenario, flags)
    refuse_unused_options(setup)
    _refuse_overwriting([commands, windows, intervals], [scenario, agents, *setup.files(), *options.files()])
    script = read_agent_script(agents, setup.region) if agents else None
    with Outputs(setup.region) as outputs:
        outputs.to_files(commands, windows, intervals)
        if tables:
            outputs.keep_tables(has_commands=policy != LBOUND)
        own, trace = None if isinstance(policy, str) else policy, partial(open_trace, setup, options)
        try:
            summary = simulation.run(setup.region, trace, outputs, script=script, policy=own, plot=plot)
        except PolicyError as error:
            raised = error.__cause__ or error
            raised.add_note(str(error))
            raise raised from None
    return Run(**msgspec.structs.asdict(summary) | outputs.tables()) if tables else summary


def name_of(policy: str | Policy | None) -> str | None:
    if policy is None or isinstance(policy, str):
        return policy
    if isinstance(policy, type) or not callable(getattr(policy, "decide", None)):
        raise InputError(f"a policy is a name, module:make, or an object with a method `decide`, not {policy!r}")
    return type(policy).__name__


def _refuse_overwriting(outputs: Sequence[Path | None], inputs: Sequence[object]) -> None:
    taken = {identity(Path(one)) for one in inputs if isinstance(one, str | Path)} - {None}
    for path in filter(None, outputs):
        if identity(path) in taken:
            raise InputError(f"{path} is also an input, or another output: write elsewhere")
        taken |= {identity(path)} - {None}


def sweep(
    scenario: Source,
    vary: Mapping[str, Sequence[Any]],
    policies: Sequence[str | Policy] | Mapping[str, str | Policy],
    seeds: int = 5,
    **flags: Any,
) -> "pyarrow.Table":
    """What `bupu study sweep` does, in this process. Each run gets a copy of its policy."""
    import pyarrow

    from bupu_lab.studies.sweep import points_of, rows_of

    named = (
        dict(policies)
        if isinstance(policies, Mapping)
        else {one if isinstance(one, str) else repr(one): one for one in policies}
    )
    first, rows = flags.pop("seed", 0), []
    for point in points_of(vary):
        runs = {
            name: [
                msgspec.to_builtins(simulate(scenario, policy=deepcopy(policy), seed=seed, **flags | point))
                for seed in range(first, first + seeds)
            ]
            for name, policy in named.items()
        }
        rows += rows_of(point, runs)
    return pyarrow.Table.from_pylist(rows)
