"""Read-only questions: why a chain runs where it does (`explain`), what runs on a `datacenter`, all `placements`, and
what a drain (`preview`) or another scenario (`diff`) would do.
"""
