"""All that exists only for speed. Nothing here knows of chains or windows.

1. `arrays`: array types, and the decorator that compiles a loop.
2. `text_columns`: many JSON values in one buffer.
3. `name_index`: from names to numbers, as a dict would.
4. `record_batches`: Kafka records, encoded in bulk.

The last three each stand in for a plain way, and state what they gain. `python -m benchmarks.short_cuts` measures it.
One that saves less than 15% of a window's time from close to commit does not belong here.
"""
