"""bupu-plus: make room by moving a few chains, and value a place by how long it will last. See docs/algorithms.md.

1. `policy`: one decision from start to end. `review`: the chains that it looks at. `draft`: one try at it.
2. `options`: what each place is expected to cost a chain, from `mobility` and with a `size_penalty`.
3. `assignment`, `search`: the placement in progress, and the search that makes room in it.
4. `fallback`: bottom-up on a subtree, when the search finds no room.
5. `guarantee`, `stretch`: what to do when the chains do not fit, and which datacenters may go over their capacity.
   `packing`: whom to serve then.
6. `routed`: real capacity, detours and standbys, on the same options, assignment and search.
"""
