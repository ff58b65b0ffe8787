"""Read files as people save them. `text` opens and decodes every input; `table` and `xml` build on it."""
