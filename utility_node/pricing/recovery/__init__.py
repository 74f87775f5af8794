"""Primal recovery: from the rounds of `proximal` to plans that keep every limit."""
