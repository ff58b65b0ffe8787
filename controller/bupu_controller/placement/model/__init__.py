"""The paper's model as arrays. Read in this order:

1. `tree`: datacenters, and each PoA's path to the root.
2. `delay`: the delay of a chain under a load.
3. `demands`: the least CPU for each service and load, as `gfa` finds it. `fast_gfa` gets there sooner.
4. `chains`: the table of options that a policy works on.
"""
