"""Tables as CSV or Parquet, and results that are too large for one file."""
