"""The checks of `bupu doctor`. They only read: none creates a topic, starts a producer or joins a group.

1. `report`: what is found.
2. `examination`: the order of the checks, and those of rights, topics and replication.
3. `regions`: which regions there are, and what an agent can see of them.
4. `stored_state`: whether a controller could carry on. It alone needs the engine, and so numpy.
"""
