"""What must hold on any tree, with any services and events."""

import random
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bupu_schemas import Reset
from tests.support.referee import Referee
from tests.support.regions import engine_for, random_events, random_region, transcript, windows_of

seeds = st.integers(0, 2**32)
POLICIES = ["bupu", "bupu-plus", "first-fit", "cpvnf"]


@pytest.mark.parametrize("policy", POLICIES)
@given(seed=seeds, ties=st.sampled_from(["stable", "random"]))
def test_no_window_breaks_a_constraint(policy, seed, ties):
    region = random_region(seed, policy=policy, ties=ties)
    events = random_events(seed, region)
    windows = windows_of(engine_for(region), events)
    assert windows and not any(window.report.policy_fault for window in windows)
    Referee(region).follow(events, windows)


@pytest.mark.parametrize("policy", POLICIES)
@given(seed=seeds)
@pytest.mark.long
def test_batching_and_an_earlier_replay_change_nothing(policy, seed):
    region = random_region(seed, policy=policy)
    events = random_events(seed, region, operator=False)
    expected = transcript(windows_of(engine_for(region), events))
    engine = engine_for(region)
    windows_of(engine, [*events, Reset()])
    cuts = [0, *sorted(random.Random(seed).sample(range(len(events)), 20)), len(events)]
    again = [window for start, end in pairwise(cuts) for window in windows_of(engine, events[start:end])]
    assert sorted(transcript(again)) == sorted(expected)
