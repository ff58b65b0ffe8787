"""The controller's use of Kafka, in the order of a region's life:

1. `assignment`: which instance runs which region.
2. `state_log`, `discovery`, `recovery`: the stored state, what else Kafka holds of a region, and how it starts.
3. `event_records`, `record_scanner`, `stray_events`: decode the input, and notice input that no region reads.
4. `transaction`, `batches`: commit a window's output.
"""
