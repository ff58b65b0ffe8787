"""The state as plain values that can be stored. `service.kafka.state_log` puts them into Kafka.

Read `format` for what is stored, then `write`, `merge` and `restore`.
`scenario_change` fits a stored state to another tree, and `version_2` reads the copies of that format.
"""
