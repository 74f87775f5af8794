"""Price and load files, as their publishers export them.

`read` is the way in. It hands a file to a reader: `tables` for any CSV or JSON table, `formats`
and `openadr` for the standards. Each returns `readings`, which `resampling` puts on a grid.
`series` resamples that for a run, and `summary` describes it for `inspect`.
"""
