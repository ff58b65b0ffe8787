"""bupu-plus when moves take time, chains may take detours, or standbys hold room. See docs/algorithms.md.

1. `draft`: one try at a decision, within the room that really exists. `room`: its loops over the chains.
2. `headroom`: the room that a chain leaves for tighter ones. `detours`: a chain's best datacenter off its path.
3. `handovers`: where vehicles go next. `doubt`: how far that can be trusted.
4. `wishes`: the standbys that are expected to pay. `standbys`: those that get room.
"""
