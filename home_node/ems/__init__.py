"""Carry out a plan in a real home. The clock is injected, and only the store does I/O."""
