"""Load a preset or a scenario file, apply a user's overrides, and resolve it into a region."""

import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from bupu_producers.datasets import locate
from bupu_producers.files.collection import files_on_disk, is_collection
from bupu_producers.files.text import TextFile
from bupu_producers.files.toml import parse_toml, read_toml
from bupu_producers.scenario.currency import StatedPrices, refuse_mixed_currencies
from bupu_producers.scenario.keys import plain_values, with_keys
from bupu_producers.scenario.prices import profile_violation_cost, with_migration_costs
from bupu_producers.scenario.quadrants import leaf_name, quadrant_topology, quadrant_tree
from bupu_producers.scenario.topology import build_topology, is_priced_by_the_hour, resource_names, some
from bupu_producers.synthetic.grid import GridLayout
from bupu_producers.traces.kinds import EVENT_KINDS, is_parquet, kind_of
from bupu_producers.traces.paper import read_antloc, read_cells
from bupu_schemas.errors import InputError
from bupu_schemas.numbers import plain
from bupu_schemas.region import Region, Topology
from bupu_schemas.scenario import (
    OPERATOR_KEYS,
    Area,
    CellTree,
    Control,
    Datacenter,
    GridCity,
    ListedTree,
    Poa,
    Positions,
    Scenario,
    Service,
    refuse_two_sizes,
)
from bupu_schemas.service_mix import ServiceMix

if TYPE_CHECKING:
    from bupu_producers.scenario.graphs.tree import FileTree

PRESETS = ("grid", "luxembourg", "monaco")
_TOML = re.compile(r"""(?m)^\s*["']?(version|name)["']?\s*=|^\s*\[topology""")
_REALTIME = "realtime"
_KEYS = {
    **{name: ("control", name) for name in Control.__struct_fields__},
    **{name: ("positions", name) for name in Positions.__struct_fields__},
    "root": ("topology", "root"),
    "leaf_cpu": ("levels", "leaf_cpu"),
    "surge_rate": ("surges", "rate"),
    "vehicles": ("topology", "vehicles"),
}
"""Override: the table and key that it sets."""
_FOR_ALL_SERVICES = "start_seconds", "violation_cost"
PROFILES = {"available": {"policy": "bupu-plus", "routing": "any", "start_seconds": 2}}
"""A profile also gives a violation cost, from the scenario's prices, to the services that have none."""
OVERRIDES = (*_KEYS, *_FOR_ALL_SERVICES, "rt_share", "trace", "region", "profile")


@dataclass(frozen=True)
class Setup:
    """A scenario and where it came from."""

    scenario: Scenario
    source: str
    folder: Path | None
    """File names in the scenario are relative to this; None for a preset."""
    profile_notes: tuple[str, ...] = ()
    """What a profile has chosen."""
    names_policy: bool = True
    """False while no file, flag or profile has named one. The policy then follows from the other settings."""
    stated_prices: StatedPrices | None = None
    """None if the scenario is not from a file, and all its prices are taken as meant."""

    def path(self, name: str) -> Path:
        return Path(name) if Path(name).is_absolute() else locate(name, self.folder)

    def service_mix(self) -> ServiceMix:
        """Chooses the service of a vehicle that names none."""
        return ServiceMix(self.scenario.services, self.scenario.control.seed)

    def file_names(self) -> list[str]:
        """The files, folders and patterns that the scenario names."""
        of_tree = (getattr(self.scenario.topology, key, None) for key in ("cells", "antennas", "file"))
        return [name for name in (*of_tree, self.scenario.trace) if name]

    def files(self) -> list[Path]:
        return [file for name in self.file_names() for file in files_on_disk(self.path(name))]

    def overridden(self, **overrides: Any) -> "Setup":
        """Overrides are named as their flags are, or by a dotted key of the file. None leaves a value as it is."""
        setup, overrides = self, plain_values(overrides)
        if (profile := overrides.pop("profile", None)) is not None:
            if profile not in PROFILES:
                raise InputError(f"--profile {profile}: there is only {', '.join(PROFILES)}")
            setup = self.overridden(**PROFILES[profile])
            if overrides.get("start_seconds") is None:
                setup = replace(setup, profile_notes=self._replaced_start_times(profile))
        for name, value in sorted(overrides.items(), key=lambda override: override[0] != "trace"):
            if name == "trace" and value is not None and self.scenario.trace and self._is_another_trace(value):
                setup = replace(setup, scenario=msgspec.structs.replace(setup.scenario, positions=Positions()))
            if value is not None and "." not in name:
                try:
                    setup = replace(setup, scenario=_override(setup.scenario, name, value))
                except ValueError as error:
                    cause = str(error).partition(" - at ")[0]
                    raise InputError(f"--{name.replace('_', '-')} {value}: {cause}") from None
        setup = setup._with_keys({key: value for key, value in overrides.items() if "." in key and value is not None})
        if overrides.get("policy") is not None or "control.policy" in overrides:
            setup = replace(setup, names_policy=True)
        setup = setup._with_stated_prices([name for name in overrides if "." in name])._with_implied_settings()
        if profile is not None and overrides.get("violation_cost") is None:
            return setup._with_profile_violation_cost(profile)
        return setup

    def _with_keys(self, values: dict[str, Any]) -> "Setup":
        try:
            return replace(self, scenario=with_keys(self.scenario, values)) if values else self
        except ValueError as error:
            given = " ".join(f"--set {key}={value}" for key, value in values.items())
            raise InputError(f"{given}: {str(error).partition(' - at ')[0]}") from None

    def _with_stated_prices(self, keys: list[str]) -> "Setup":
        """A migration cost that is set counts as stated, as if it stood in the file."""
        if self.stated_prices is None or not (keys := [key for key in keys if key.endswith(".migration_cost")]):
            return self
        names = [
            one.name
            for number, one in enumerate(self.scenario.services)
            if {f"services.{part}.migration_cost" for part in (one.name, number, "*")} & {*keys}
        ]
        return replace(
            self, stated_prices=self.stated_prices._replace(migrations=self.stated_prices.migrations.union(names))
        )

    def _with_implied_settings(self) -> "Setup":
        """Only agents know where a copy is ready, and only bupu-plus leaves room for the old copies that they keep."""
        given = self.scenario.control
        control = msgspec.structs.replace(given, acknowledgements=given.acknowledgements or given.endpoints)
        if not self.names_policy:
            control = msgspec.structs.replace(control, policy="bupu-plus" if control.acknowledgements else "bupu")
        if control == given:
            return self
        return replace(self, scenario=msgspec.structs.replace(self.scenario, control=control))

    def _replaced_start_times(self, profile: str) -> tuple[str, ...]:
        seconds = PROFILES[profile]["start_seconds"]
        own = [service.name for service in self.scenario.services if service.start_seconds not in (0, seconds)]
        note = f"--profile {profile} takes starts to last {seconds} s, in place of the start_seconds of {some(own)}"
        return (note,) if own else ()

    def _with_profile_violation_cost(self, profile: str) -> "Setup":
        """A cost of 0 counts as none, since `bupu scenario build` writes that out for every service."""
        own = [service.name for service in self.scenario.services if service.violation_cost]
        if len(own) == len(self.scenario.services):
            return self
        cost = profile_violation_cost(self._topology, self._priced_services())
        note = f"--profile {profile} values a second of violation at {plain(cost)}, by the scenario's prices"
        if own:
            note += f", but keeps the violation_cost of {some(own)}"
        services = tuple(
            msgspec.structs.replace(one, violation_cost=one.violation_cost or cost) for one in self.scenario.services
        )
        scenario = msgspec.structs.replace(self.scenario, services=services)
        setup = replace(self, scenario=scenario, profile_notes=(*self.profile_notes, note))
        vars(setup).update(_topology=self._topology, _file_tree=self._file_tree)  # a large tree takes long to build
        return setup

    def _is_another_trace(self, path: str | Path) -> bool:
        """Then [positions], which describes the scenario's own, does not apply."""
        return Path(path).resolve() != ((self.folder or Path()) / str(self.scenario.trace)).resolve()

    @cached_property
    def region(self) -> Region:
        scenario = self.scenario
        control = scenario.control
        limits = {control.starts_in_flight, control.moves_in_flight, control.moves_in_flight_per_datacenter}
        if limits != {None} and not control.acknowledgements:
            raise InputError("a limit on starts or moves in flight needs --acknowledgements")
        if control.linger and not control.acknowledgements:
            raise InputError("--linger needs --acknowledgements, since only agents know when a copy is ready")
        return Region(scenario.name, self._topology, self._priced_services(), scenario.control)

    def _priced_services(self) -> tuple[Service, ...]:
        if not is_priced_by_the_hour(self._listed()):
            return self.scenario.services
        stated = self.stated_prices.migrations if self.stated_prices else ()
        return with_migration_costs(self.scenario.services, self._topology, stated)

    @cached_property
    def _topology(self) -> Topology:
        scenario = self.scenario
        datacenters, poas = ([], []) if isinstance(scenario.topology, GridCity) else self._tree(scenario.topology)
        try:
            if isinstance(scenario.topology, GridCity):
                grid = GridLayout(scenario.topology)
                topology = quadrant_topology(grid.names, grid.cells, grid.positions, grid.height, scenario.levels)
            else:
                topology = build_topology(datacenters, poas, scenario.levels)
            resource_names([*datacenters, *scenario.services])
            if self.stated_prices is not None and not is_priced_by_the_hour(datacenters):
                refuse_mixed_currencies(topology, datacenters, scenario.services, self.stated_prices)
        except InputError as error:
            raise InputError(f"{self.source}: {error}") from None
        return topology

    @property
    def area(self) -> Area:
        """The scenario's, with the projection of a tree file that has degrees."""
        area, projection = self.scenario.area, self._file_tree.projection if self._file_tree else None
        if projection is None or area.projection or getattr(self.scenario.topology, "poas", None):
            return area
        return msgspec.structs.replace(area, projection=projection.definition, offset=projection.offset)

    @property
    def notes(self) -> list[str]:
        """What was chosen or left out in reading the tree, by a profile, and for want of a named policy."""
        notes = list(self._file_tree.notes) if self._file_tree else []
        own_poas = getattr(self.scenario.topology, "poas", None)
        if own_poas and self._file_tree and any(poa.access_rtt_ms for poa in self._file_tree.poas):
            notes.append("not used: the file's access_rtt_ms, since the scenario lists `poas`; state it in those")
        notes += [*self._resources_of_no_datacenter(), *self.profile_notes]
        if self.scenario.control.acknowledgements and not self.names_policy:
            notes.append(
                "the policy is bupu-plus, since acknowledgements are on and no policy is named: "
                "it counts the room that old copies still hold"
            )
        return notes

    def _resources_of_no_datacenter(self) -> Iterator[str]:
        """Probably misspelt. It is no error, so that a region can go on without its last GPU."""
        stocked = {name for one in self._listed() for name, amount in one.resources.items() if amount}
        spelt = {name.lower(): name for name in sorted(stocked)}
        for service in self.scenario.services:
            for name, amount in service.resources.items():
                if amount and name not in stocked:
                    near = get_close_matches(name.lower(), spelt, 1)
                    hint = f"; is {spelt[near[0]]!r} meant?" if near else ""
                    yield f"service {service.name!r} cannot run, since no datacenter has any {name!r}{hint}"

    @cached_property
    def _file_tree(self) -> "FileTree | None":
        if not isinstance(tree := self.scenario.topology, ListedTree) or not tree.file:
            return None
        from bupu_producers.scenario.graphs.tree import read_tree  # networkx takes long to import

        return read_tree(self.path(tree.file), tree.root, self.scenario.levels.link_delay_ms)

    def depends_on_leaf_cpu(self) -> bool:
        """False if every datacenter states its own capacity."""
        tree = self.scenario.topology
        return not isinstance(tree, ListedTree) or not all(listed.states_capacity for listed in self._listed())

    def operator_keys(self) -> set[str]:
        """Those of `OPERATOR_KEYS` that some datacenter states, so that output can be in the scenario's own units."""
        listed = self._listed()
        return {key for key, _ in OPERATOR_KEYS.values() if any(getattr(one, key) is not None for one in listed)}

    def _listed(self) -> Sequence[Datacenter]:
        """None for a quadrant tree, whose datacenters state nothing."""
        tree = self.scenario.topology
        return (self._file_tree or tree).datacenters if isinstance(tree, ListedTree) else ()

    def _tree(self, tree: ListedTree | CellTree) -> tuple[list[Datacenter], list[Poa]]:
        if isinstance(tree, ListedTree):
            listed = self._file_tree or tree
            return list(listed.datacenters), list(tree.poas or listed.poas)
        cells, height = read_cells(self.path(tree.cells)), tree.height
        positions = read_antloc(self.path(tree.antennas)) if tree.antennas else {}
        poas = []
        for name in cells:
            x, y = positions.get(name, (None, None))
            poas.append(Poa(name=name, datacenter=leaf_name(name), x=x, y=y))
        return quadrant_tree(cells, height), poas


def load_scenario(source: str | Path | Mapping[str, Any], **overrides: Any) -> Setup:
    """`source` is a preset's name, a TOML file or its tables, or a tree file that gets the paper's settings."""
    if isinstance(source, Mapping):
        document = plain_values({"version": 1, "name": "scenario", **source})
        try:
            scenario = msgspec.convert(document, Scenario)
        except msgspec.ValidationError as error:
            raise InputError(f"the scenario: {str(error).replace('`$.', '`')}") from None
        return _as_stated(scenario, document, "the scenario", Path.cwd()).overridden(**overrides)
    if source in PRESETS:
        text, folder = (files("bupu_producers.scenario") / "presets" / f"{source}.toml").read_text("utf-8"), None
    elif Path(source).exists() and _holds_a_tree(Path(source)):
        _refuse_trace(Path(source))
        scenario = Scenario(version=1, name=Path(source).stem, topology=ListedTree(file=Path(source).name))
        return _as_stated(scenario, {}, str(source), Path(source).absolute().parent).overridden(**overrides)
    elif Path(source).exists():
        text, folder = read_toml(Path(source)), Path(source).resolve().parent
    else:
        raise InputError(f"scenario {str(source)!r} is neither a file nor one of {', '.join(PRESETS)}")
    scenario, document = parse_toml(text, str(source), Scenario, "scenario")
    return _as_stated(scenario, document, str(source), folder).overridden(**overrides)


def _as_stated(scenario: Scenario, document: dict[str, Any], source: str, folder: Path | None) -> Setup:
    """Only the file's own tables tell a value that is stated from a default that equals it."""
    try:
        for service in document.get("services", ()):
            refuse_two_sizes(service["name"], service)
    except ValueError as error:
        raise InputError(f"{source}: {error}") from None
    names_policy = "policy" in document.get("control", {})
    return Setup(scenario, source, folder, names_policy=names_policy, stated_prices=StatedPrices.of(document))


def _holds_a_tree(path: Path) -> bool:
    if is_collection(path) or is_parquet(path):
        return True
    head = next(TextFile(path).chunks(), "")
    return ".toml" not in map(str.lower, path.suffixes) and (head.lstrip().startswith("<") or not _TOML.search(head))


def _refuse_trace(path: Path) -> None:
    from bupu_producers.traces.gps.detection import is_trace  # Arrow takes long to import

    if is_trace(path):
        name = shlex.quote(str(path))
        if path.is_file() and not is_collection(path) and kind_of(path) in (*EVENT_KINDS, "poa"):
            cure = f"name the scenario whose PoAs it uses, as in: bupu simulate SCENARIO --trace {name}"
        else:
            cure = f"make one for it first: bupu scenario build {name} -o city.toml && bupu simulate city.toml"
        raise InputError(f"{path} is {'taken for ' * path.is_dir()}a trace, not a scenario; {cure}")


def _override(scenario: Scenario, name: str, value: Any) -> Scenario:
    changes: dict[str, Any]
    if name == "trace":
        changes = {"trace": str(Path(value).absolute())}
    elif name == "region":
        changes = {"name": value}
    elif name in _FOR_ALL_SERVICES:
        changes = {"services": [msgspec.to_builtins(service) | {name: value} for service in scenario.services]}
    elif name == "rt_share":
        changes = {"services": _with_realtime_share(scenario, value)}
    else:
        tree = scenario.topology
        table, key = _KEYS[name]
        if name == "root" and not isinstance(tree, ListedTree):
            raise ValueError("a root can be chosen only for a tree in a file")
        if name == "vehicles" and scenario.trace is not None and not isinstance(tree, GridCity):
            raise ValueError("only synthetic traffic has a number of vehicles, and this scenario replays a trace")
        if name == "vehicles" and not isinstance(tree, GridCity):
            table = "synthetic"
        listed = tree.datacenters if isinstance(tree, ListedTree) else ()
        if name == "leaf_cpu" and listed and all(datacenter.states_capacity for datacenter in listed):
            raise ValueError("it would change nothing, since every datacenter states its own capacity")
        changes = {table: {**(msgspec.to_builtins(getattr(scenario, table)) or {}), key: value}}
    return msgspec.convert({**msgspec.structs.asdict(scenario), **changes}, Scenario)


def _with_realtime_share(scenario: Scenario, share: float) -> list[dict[str, Any]]:
    """The other services keep their proportions."""
    shares = {service.name: service.share for service in scenario.services}
    if _REALTIME not in shares:
        raise ValueError(f"the scenario has no service named {_REALTIME!r}")
    if not 0 <= share <= 1:
        raise ValueError("a share is between 0 and 1")
    stated = sum(part for part in shares.values() if part is not None)
    before = shares[_REALTIME]
    others = 1 - ((1 - stated) / list(shares.values()).count(None) if before is None else before)
    scaled = {
        name: part * (1 - share) / others if part is not None and others else None for name, part in shares.items()
    }
    scaled[_REALTIME] = share
    return [{**msgspec.to_builtins(service), "share": scaled[service.name]} for service in scenario.services]
