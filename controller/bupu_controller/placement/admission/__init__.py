"""Who gets room that is short, under every policy. See docs/sites.md.

1. `claims`: before the policy is asked, keep room for a large chain that smaller ones overtake.
2. `priorities`: after it has answered, let chains of a lower priority give way. `victims` chooses them.

A chain's **size** is one row: its CPU units, and then its other resources.
"""
