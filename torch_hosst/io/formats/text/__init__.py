"""The reader of text: bytes to `rows`, rows to `cells` and a `header`, and their `layout`."""
