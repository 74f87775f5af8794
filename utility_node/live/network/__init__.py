"""Keeping a network's voltages and ratings at the meter: the margin, envelopes and caps."""
