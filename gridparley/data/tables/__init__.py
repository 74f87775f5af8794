"""One reader for every table of times and values.

`delimited` (with `heading`) and `json_table` find a `table` in a file. `general` reads it: it
finds the `time_columns` (or times `across`) and the other `columns`, makes a `selection`, takes one
`scan`, keeps the `data_rows`, looks for `stated_units`, and turns `clock_times` into `instants`.
`publishers` adds what a known export leaves unsaid.
"""
