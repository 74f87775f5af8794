"""The inputs of the papers' experiments: what they print, and what we chose where they do not."""
