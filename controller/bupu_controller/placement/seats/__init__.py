"""How many instances of a shared service run where, under every policy. It counts vehicles, and knows none of them.

1. `reach`: which datacenters can serve each PoA. `traffic`: how many seats to keep free below each.
2. `zones`: each PoA gets a **home**, the datacenter that keeps the free seats for it. Its PoAs are a **zone**.
3. `supply`: start instances where a zone lacks seats, and stop those that it has not needed for a while.
"""
