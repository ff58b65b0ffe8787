"""The engine without a broker. Read in this order:

1. `simulation`: one run. `run_engine` feeds the engine, `summary` adds up its reports, and `outputs` writes the rest.
2. `bounds`, `optimal`: what policies are measured against.
3. `studies`: many runs.
4. `interface`, `checker`, `environment`: the same from Python, a check of a policy, and Gymnasium.
5. `scenario_check`, `trace_info`: describe the inputs. `plots` draws.

The names exported here are public and stay.
"""

from contextlib import suppress

from bupu_lab.checker import check_policy
from bupu_lab.interface import simulate, sweep
from bupu_lab.summary import Summary

__all__ = ["Summary", "check_policy", "simulate", "sweep"]

with suppress(ImportError):  # it comes with the extra `rl`
    from gymnasium import register

    register("bupu/Placement-v0", "bupu_lab.environment:PlacementEnv")
