"""Many simulated homes as arrays, which answer each round of `proximal` at once."""
