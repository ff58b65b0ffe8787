"""Seeded, made-up input: a city's PoAs (`grid`), vehicles on its `roads`, traffic `surges`, and the service that each
vehicle asks for (`service_mix`).
"""
