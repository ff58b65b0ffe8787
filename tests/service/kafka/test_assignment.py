from bupu_controller.service.kafka.assignment import Offer, assign_regions


def offer(regions, *running):
    return Offer(regions, "host", {}, *running)


def test_regions_are_spread_evenly_and_only_to_those_that_offer_them():
    assert assign_regions({"a": offer(["x", "y", "z"]), "b": offer(["x"]), "c": offer(["x", "y"])}) == {
        "a": ["z"],
        "b": ["x"],
        "c": ["y"],
    }


def test_a_spare_takes_nothing_away_unless_that_evens_the_load():
    assert assign_regions({"a": offer(["x"]), "b": offer(["x"], ["x"], 1)}) == {"a": [], "b": ["x"]}
    assert assign_regions({"a": offer(["x", "y"]), "b": offer(["x", "y"], ["x", "y"], 1)}) == {"a": ["x"], "b": ["y"]}


def test_a_thawed_instances_old_claim_loses():
    assert assign_regions({"a": offer(["x"], ["x"], 2), "b": offer(["x"], ["x"], 1)}) == {"a": ["x"], "b": []}
