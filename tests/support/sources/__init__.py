"""Stand-ins for the gateway's seven sources, with their habits and faults. All data is invented.

`messages` has what they send, `polled` those that are asked, and `pushed` those that send by themselves. Each stand-in
is an asynchronous context manager with `flags` for the gateway, `name(number)` for the id that a vehicle must get,
and `show(fixes, now)`, which tells it where all vehicles are, and the time by its own clock.

`several` runs some of them at once, with faults such as a `stepped` clock, against a `ledger`.
"""
