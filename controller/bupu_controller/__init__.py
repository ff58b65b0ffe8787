"""The controller. Each package uses only those listed before it; docs/architecture.md follows an event through them.

1. `native`: arrays and compiled helpers that exist only for speed. Skip it at first.
2. `placement`: the paper's model and algorithms, which decide where chains run.
3. `engine`: the state of a region, from events in to commands out.
4. `service`: the engine behind Kafka and HTTP.
"""
