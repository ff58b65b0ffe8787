"""One window, in the order in which `Engine.close_window` uses these modules:

1. `open`: check and collect events until the window closes.
2. `loads`, `apply_events`: apply them, and find the chains that are new or critical.
3. `decide`: put the `problem`, with its `room`, to the policy, and `check_decision`. That gives each chain a target.
   `starving` first keeps room for large chains.
4. Once `engine.plan` has made and applied its commands: `name_old_copies`, and `order_commands` to free room first.
5. `report`: add up cost and counts. `shortages` finds where capacity is lacking.
"""
