"""Which of a table's `columns` and `rows` hold the series that is wanted, and whose it is.

Both follow the user's `request`. Without one, the likeliest series is taken and noted, and among
equals the user must choose. `stacked` labels the rows of tables that stand one below another.
"""
