"""The short form of `benchmarks.sources`."""

import pytest

from tests.support.sources.several import HOLD, run_several_sources


@pytest.mark.long
def test_two_cores_and_two_regions_agree_with_the_ledger_through_faults(own_topics, tmp_path):
    results = run_several_sources(own_topics.bootstrap, own_topics.namespace, tmp_path, seconds=45, rounds=1)
    for region, one in results.items():
        assert not one["released_while_present"] and not one["misplaced_at_the_end"], (region, one)
        assert one["releases"] >= 5 and one["longest_stay_after_leaving"] <= HOLD, (region, one)
        assert one["migrations"] <= 1.05 * one["migrations_of_a_clean_feed"], (region, one)
        assert one["clock_most_ahead"] <= 0 and one["sources"] == (2 if region == "cores" else 1), (region, one)
    # The two regions' only source is away for half of so short a run, and they miss what happens meanwhile.
    cores = results["cores"]
    assert cores["migrations"] >= 0.95 * cores["migrations_of_a_clean_feed"] and cores["windows_with_unknown_vehicles"]
