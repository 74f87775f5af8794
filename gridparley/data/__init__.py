"""Price and load files, as their publishers export them.

`read` is the way in. `containers` opens a file and hands it to a reader: `tables` for any table,
and `formats` for the standards. Each returns `readings`, which `resampling` puts on a grid.
`meaning` tells a home's electricity from other series by their names, and `sense` doubts values
of an unlikely size. `series` resamples the grid for a run, and `summary` describes it.
"""
