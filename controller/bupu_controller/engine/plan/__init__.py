"""From the chains' targets to what starts, stops and waits. `make` lists the rules, and is the place to begin.

From the `moves`, `waits` (with `resources`), `main_chains` and `standbys` each work out one part of the plan, and
change nothing. `apply` carries it out.
"""
