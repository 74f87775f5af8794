"""One reader for every table of times and values.

`delimited` (with `heading`) and `json_table` find a `table` in a file, and `general` reads it in
these steps. It finds the `time_columns` and sorts the other `columns`. `selection` chooses the
series, and `scan` reads its cells. `stated_units` finds the unit. `clock_times` parses the stamps,
and `instants` places them in a zone. `publishers` adds what a known export leaves unsaid.
"""
