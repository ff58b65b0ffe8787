"""Shared services. A vehicle of one is a **rider**: it has no chain, and takes a seat in an instance.

An instance is a chain in the fleet like any other, with the same ledger, plan and answers, but no vehicle.

1. `finding`: the compiled loops that give a rider a seat.
2. `seating`: who sits where. That changes at each event and each agent's answer, and not only at a window's close.
3. `instances`: at a close, start and retire instances as `placement.seats` says.
"""
