"""Scenarios. Read in this order:

1. `load`: from a preset or a file, and the user's flags, to a region.
2. `topology`: check and number a tree, which may come from `graphs` or `quadrants`.
3. `build`: write a new scenario around the positions that `antennas` reads, or that `from_trace` makes up.
"""
