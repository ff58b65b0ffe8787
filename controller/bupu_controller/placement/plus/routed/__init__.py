"""bupu-plus with detours and standbys. See docs/availability.md.

1. `decide`: one decision. `board`: the placement in progress, on any datacenters, and what a place is worth.
2. `detours`: place chains anywhere that their target allows, but keep a `reserve` for those that need it.
3. `options`: hand the board to the search of bupu-plus, and take its answer back.
4. `handovers`: learn where vehicles go next.
5. `standbys`: start a standby where that is expected to pay.
"""
