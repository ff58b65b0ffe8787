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


def diff(stored: StoredState, region: Region) -> ScenarioDiff:
    """It uses up `stored`."""
    then, now, stranded = stored.scenario, describe_scenario(region), find_stranded(stored, region)
    names = {part: (getattr(then, part), getattr(now, part)) for part in ("datacenters", "poas", "services")}
    releases = release_stranded(stored, stranded, region.name)
    engine = Engine(restore(stored, with_removed_hosts(stored, region)), make_policy(region.control))
    engine.window.check_all_chains = changed = not then.is_same_as(describe_scenario(engine.state.region))
    names = names if changed else dict.fromkeys(names, ([], []))
    preview = next_window(engine, engine.describe())
    preview.commands, preview.command_count = (
        [*releases, *preview.commands][:MOST_COMMANDS],
        preview.command_count + len(releases),
    )
    return ScenarioDiff(
        region=region.name,
        changed=changed,
        added={part: sorted(set(after) - set(before)) for part, (before, after) in names.items()},
        removed={part: sorted(set(before) - set(after)) for part, (before, after) in names.items()},
        refusal=stranded.describe(),
        stranded_vehicles=[release.vehicle for release in releases],
        preview=preview,
    )
