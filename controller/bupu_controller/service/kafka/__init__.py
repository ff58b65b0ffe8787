"""The controller's use of Kafka, in the order of a region's life:

1. `assignment`: which instance runs which region.
2. `state_log`, `recovery`: the records of the state topic, and how a region starts from them.
3. `event_records`: decode the input.
4. `transaction`, `batches`: commit a window's output.
"""
