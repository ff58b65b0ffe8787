"""Train a small agent by the cross-entropy method, and compare it with the built-in policies. Usage: learn.py [ROUNDS]

It needs the extra `rl`. The agent scores each step of a chain's path by a weighted sum of its features.
"""

import sys

import gymnasium
import numpy as np

from bupu_lab import simulate

CITY = {"vehicles": 100, "until": 60, "leaf_cpu": 134}
CANDIDATES, BEST, TEST_SEEDS = 12, 3, range(1000, 1005)
env = gymnasium.make("bupu_lab:bupu/Placement-v0", scenario="grid", **CITY)


def play(weights, seed):
    """One episode's summary."""
    (observation, info), is_over = env.reset(seed=seed), False
    while not is_over:
        features = np.column_stack([observation, np.linspace(0, 1, len(observation))])
        observation, _, is_over, _, info = env.step(np.where(info["action_mask"], features @ weights, -np.inf).argmax())
    return info["summary"]


def loss(summary):
    """An unserved chain costs nothing, and the agent must not learn that."""
    return summary.mean_cost * (1 + summary.unserved)


def train(rounds):
    draw, size = np.random.default_rng(0), env.observation_space.shape[1] + 1
    mean, spread = np.zeros(size), np.ones(size)
    for seed in range(rounds):
        candidates = draw.normal(mean, spread, (CANDIDATES, size))
        best = candidates[np.argsort([loss(play(weights, seed)) for weights in candidates])[:BEST]]
        mean, spread = best.mean(axis=0), best.std(axis=0) + 0.05
    return mean


if __name__ == "__main__":
    weights = train(int((sys.argv[1:] or [10])[0]))
    runs = {
        "untrained": [play(0 * weights, seed) for seed in TEST_SEEDS],
        "trained": [play(weights, seed) for seed in TEST_SEEDS],
    }
    runs |= {
        name: [simulate("grid", policy=name, seed=seed, **CITY) for seed in TEST_SEEDS]
        for name in ("bupu", "bupu-plus")
    }
    for name, own in runs.items():
        cost, unserved = np.mean([run.mean_cost for run in own]), sum(run.unserved for run in own)
        print(f"{name:10} cost {cost:8.0f}, unserved {unserved}")
