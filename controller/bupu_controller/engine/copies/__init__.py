"""What runs for each vehicle, when a start takes time. See docs/model.md.

1. `rows`: a copy's roles and states. `table` answers questions about them, and `life_cycle` alone changes them.
2. `ranking`: which of a vehicle's copies serves it. `violations` counts the time in which none does.
3. `endpoints`: where each takes requests. `linger`: which have served lately.
"""
