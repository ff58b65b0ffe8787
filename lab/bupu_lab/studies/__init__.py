"""The paper's three experiments, on any scenario and policy.

Read `runner`, which runs jobs in parallel, then `capacity`, `cost` and `period`. `results` averages and saves.
"""
