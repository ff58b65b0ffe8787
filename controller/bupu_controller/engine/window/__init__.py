"""One window, in the order in which `Engine.close_window` uses these modules:

1. `open`: check and collect events until the window closes.
2. `loads`, `apply_events`: apply them, and find the chains that are new or critical.
3. `decide`: put the `problem` to the policy, and `check_decision`.
4. `make_commands`, `order_commands`: turn the answer into commands, in an order that frees room first.
   `last_instant` counts the violations that begin or end with them.
5. `report`: add up cost and counts. `shortages` finds where capacity is lacking.
"""
