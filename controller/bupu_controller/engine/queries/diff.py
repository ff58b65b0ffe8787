"""What a restart with another scenario would do, tried on a stored state."""

from bupu_controller.engine.engine import Engine
from bupu_controller.engine.queries.preview import MOST_COMMANDS, next_window
from bupu_controller.engine.snapshot.merge import StoredState
from bupu_controller.engine.snapshot.restore import restore
from bupu_controller.engine.snapshot.scenario_change import find_stranded, release_stranded, with_removed_hosts
from bupu_controller.engine.snapshot.write import describe_scenario
from bupu_controller.placement.registry import make_policy
from bupu_schemas.api import ScenarioDiff
from bupu_schemas.region import Region
from bupu_schemas.settings import find_differences, settings_of, tables_of

_NAMED_PARTS = "datacenters", "poas", "services"


def diff(stored: StoredState, region: Region) -> ScenarioDiff:
    """It uses up `stored`."""
    then, now, stranded = stored.scenario, describe_scenario(region), find_stranded(stored, region)
    before = {part: set(getattr(then, part)) for part in _NAMED_PARTS}
    after = {part: set(getattr(now, part)) for part in _NAMED_PARTS}
    differences = None
    if (settings := then.read_settings()) is not None:
        before["datacenters"] -= set(settings.removed)
        old, new = (
            tables_of(settings, then.datacenters, then.poas),
            tables_of(settings_of(region), now.datacenters, now.poas),
        )
        differences = list(find_differences(old, new))
    releases = release_stranded(stored, stranded, region.name)
    engine = Engine(restore(stored, with_removed_hosts(stored, region)), make_policy(region.control))
    engine.window.check_all_chains = has_other_model = not then.is_same_as(describe_scenario(engine.state.region))
    if not has_other_model:  # the stored names may include those that an earlier change removed
        before = after
    preview = next_window(engine, engine.describe())
    preview.commands = [*releases, *preview.commands][:MOST_COMMANDS]
    preview.command_count += len(releases)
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
