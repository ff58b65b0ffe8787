"""The engine without a broker. Read in this order:

1. `simulation`: one run. `run_engine` feeds the engine, and `summary` and `tables` add up its reports.
2. `bounds`: what policies are measured against, solved by `linear_program`.
3. `studies`: many runs.
4. `scenario_check`, `trace_info`: describe the inputs. `plots` draws.

The names exported here are public and stay.
"""

from bupu_lab.simulation import simulate
from bupu_lab.summary import Summary

__all__ = ["Summary", "simulate"]
