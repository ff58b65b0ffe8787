"""Where events come from. Read in this order:

1. `scenario`: load or build a region's tree, services and settings.
2. `traces`: read a trace as steps of events. `synthetic` makes them up.
3. `replay`: send the steps to Kafka. `record` writes a feed from Kafka to a file.
4. `gateway`: send a live source to Kafka.

They share `files` (text, tables and XML), `geography`, `nearest_poa`, `heading` (forecasts from positions), `doubt`
(which fixes to believe), and `datasets` (the paper's data).
"""
