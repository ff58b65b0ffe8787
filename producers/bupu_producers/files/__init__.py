"""Read files as people save them.

1. `collection`: the files of a folder, a pattern or a zip archive. `packed` undoes their compression.
2. `text`: opens every input, and `decoding` finds its encoding. `table`, `json`, `xml` and `toml` build on it.
3. `records`: a table, Parquet or JSON Lines as batches of columns, for files with millions of rows.

`identity` tells whether two names are one file.
"""
