"""Seeded, made-up input: a city's PoAs (`grid`), vehicles on its `roads`, and traffic `surges`."""
