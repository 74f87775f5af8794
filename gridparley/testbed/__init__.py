"""Runs a scenario's nodes together. Start at `run.py`."""
