"""All that exists only for speed. Nothing here knows of chains or windows.

1. `arrays`: array types, and the decorator that compiles a loop.
2. `text_columns`: many JSON values in one buffer.
3. `name_index`: from names to numbers, as a dict would. `row_index` leads from a number to its rows.
4. `json_scanner`, `record_batches`: Kafka records, decoded and encoded in bulk.
5. `prefetch`: ask memory for a row ahead of time.

All but the first stand in for a plain way, and state what they gain. `python -m benchmarks.short_cuts` measures it,
except for `prefetch` and `row_index`, which show in a profile. One that gains little does not belong here.
"""
