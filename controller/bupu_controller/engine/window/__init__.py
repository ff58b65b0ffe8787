"""One window, in the order in which `Engine.close_window` uses these modules:

1. `open`: check and collect events until the window closes.
2. `loads`, `apply_events`: apply them, and find the chains that are new or critical.
3. `problem`, `check_decision`: put the question to the policy, and check its answer.
4. `make_commands`, `order_commands`: turn the answer into commands, in an order that frees room first.
5. `report`: add up cost and counts. `shortages` finds where capacity is lacking.
"""
