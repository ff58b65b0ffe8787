import pytest
from msgspec.structs import replace

from bupu_lab.run_engine import policy_windows
from bupu_producers.traces.step import Step
from bupu_schemas import Arrive, Handover, Tick
from bupu_schemas.scenario import Service
from tests.support.regions import town


@pytest.mark.parametrize("acknowledgements", [False, True])
@pytest.mark.parametrize(("poa", "carrying"), [("b", 2), ("c", 8)])
def test_a_migration_takes_its_states_time_on_the_slowest_link(poa, carrying, acknowledgements):
    """The link above `east` is on the way from `a` to `c`, and not to `b`."""

    def violation_seconds(state_mb):
        service = Service(name="edge", target_delay_ms=3, start_seconds=1, state_mb=state_mb)
        region = town(services=(service,), acknowledgements=acknowledgements)
        speeds = [100 if name == "east" else 400 for name in region.topology.names]
        region = replace(region, topology=replace(region.topology, link_mbit_per_s=speeds))
        steps = [
            Step(event.time, [event], 0) for event in (Arrive(0, "v", "a", "edge"), Handover(5, "v", poa), Tick(30))
        ]
        return sum(window.report.violation_seconds for window in policy_windows(region, steps))

    assert violation_seconds(100) - violation_seconds(0) == pytest.approx(carrying)
