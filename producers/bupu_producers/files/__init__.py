"""Read files as people save them.

1. `collection`: the files of a folder, a pattern or a zip archive. `packed` undoes their compression.
2. `text`: opens and decodes every input. `table`, `json`, `xml` and `toml` build on it.
3. `records`: a table, Parquet or JSON Lines as batches of columns, for files with millions of rows.
"""
