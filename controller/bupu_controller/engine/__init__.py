"""A deterministic state machine: events go in, and each closed window comes out as one value.

It does no I/O and reads no wall clock. Read in this order:

1. `engine`: the loop. `feed` takes events, and `close_window` lists the steps of closing a window.
2. `state`, `fleet`, `clock`: what is known of the region, of each chain, and of the feed's time.
3. `feed`: which events count, and when a window closes.
4. `window`: the open window, and a module for each step of closing it. That gives `commands` with their `reasons`.
5. `copies`, `agents`: what runs while a start takes time, and what agents say of it.
6. `snapshot`: store the state, and restore it.
7. `queries`: answer an operator's questions, without changing the state.
"""
