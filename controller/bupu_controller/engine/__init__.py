"""A deterministic state machine: events go in, and each closed window comes out as one value.

It does no I/O and reads no wall clock. Read in this order:

1. `engine`: the loop. `feed` takes events, and `close_window` lists the steps of closing a window.
2. `state` lists the parts: the region's `model`, the `fleet` of chains, the `ledger` of room, the `clock`, the `tally`.
3. `feed`: which events count, and when a window closes.
4. `window`: the open window, and how its chains get their targets.
5. `plan`: what starts, stops and waits for those targets. That gives `commands` with their `reasons`.
6. `copies`, `agents`: what runs while a start takes time, and what agents say of it.
7. `snapshot`: store the state, and restore it. `queries`: answer an operator's questions about it.
"""
