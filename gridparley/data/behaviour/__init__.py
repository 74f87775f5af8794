"""Readers for what drives a home's devices: charging sessions, and the weather."""
