"""Meter input. `sources.open_meter` turns a `[meter]` table into a stream of readings."""
