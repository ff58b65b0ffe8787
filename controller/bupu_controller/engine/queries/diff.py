"""What a restart with another scenario would do, tried on a stored state."""

from collections.abc import Iterator
from typing import Any

from bupu_controller.engine.engine import Engine
from bupu_controller.engine.queries.preview import MOST_COMMANDS, next_window
from bupu_controller.engine.snapshot.format import StoredScenario
from bupu_controller.engine.snapshot.merge import StoredState
from bupu_controller.engine.snapshot.restore import restore
from bupu_controller.engine.snapshot.scenario_change import find_stranded, release_stranded, with_removed_hosts
from bupu_controller.engine.snapshot.settings import Settings, settings_of, unpack_settings
from bupu_controller.engine.snapshot.write import describe_scenario
from bupu_controller.placement.registry import make_policy
from bupu_schemas.api import Difference, ScenarioDiff
from bupu_schemas.region import Region

_Tables = dict[str | None, dict[str, Any]]
"""The keys of each datacenter, PoA or service, by its name. `control` is one table with no name."""
_NAMED_PARTS = "datacenters", "poas", "services"


def diff(stored: StoredState, region: Region) -> ScenarioDiff:
    """It uses up `stored`."""
    then, now, stranded = stored.scenario, describe_scenario(region), find_stranded(stored, region)
    before = {part: set(getattr(then, part)) for part in _NAMED_PARTS}
    after = {part: set(getattr(now, part)) for part in _NAMED_PARTS}
    differences = None
    if then.settings is not None:
        settings = unpack_settings(then.settings)
        before["datacenters"] -= set(settings.removed)
        differences = list(_differences(_tables(then, settings), _tables(now, settings_of(region))))
    releases = release_stranded(stored, stranded, region.name)
    engine = Engine(restore(stored, with_removed_hosts(stored, region)), make_policy(region.control))
    engine.window.check_all_chains = has_other_model = not then.is_same_as(describe_scenario(engine.state.region))
    if not has_other_model:  # the stored names may include those that an earlier change removed
        before = after
    preview = next_window(engine, engine.describe())
    preview.commands, preview.command_count = (
        [*releases, *preview.commands][:MOST_COMMANDS],
        preview.command_count + len(releases),
    )
    return ScenarioDiff(
        region=region.name,
        changed=has_other_model or bool(differences),
        added={part: sorted(after[part] - before[part]) for part in _NAMED_PARTS},
        removed={part: sorted(before[part] - after[part]) for part in _NAMED_PARTS},
        refusal=stranded.describe(),
        stranded_vehicles=[release.vehicle for release in releases],
        preview=preview,
        differences=differences,
    )


def _tables(scenario: StoredScenario, settings: Settings) -> dict[str, _Tables]:
    """With names in place of numbers, which shift when a datacenter is added."""
    names, datacenters = scenario.datacenters, _Tables()
    for number, name in enumerate(names):
        keys = {key: column[number] for key, column in settings.datacenters.items()}
        datacenters[name] = keys | {"parent": names[int(keys["parent"])] if number else None}
    for name in settings.removed:
        del datacenters[name]
    homes = zip(scenario.poas, settings.poa_datacenter, strict=True)
    return {
        "services": {service["name"]: service for service in settings.services},
        "poas": {poa: {"datacenter": names[home]} for poa, home in homes},
        "datacenters": datacenters,
        "control": {None: settings.control},
    }


def _differences(then: dict[str, _Tables], now: dict[str, _Tables]) -> Iterator[Difference]:
    for part, tables in now.items():
        for name, after in tables.items():
            before = then[part].get(name, after)
            for key in before | after:
                if before.get(key) != after.get(key):
                    yield Difference(part, name, key, before.get(key), after.get(key))
