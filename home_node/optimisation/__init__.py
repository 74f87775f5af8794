"""A home's optimisation problem, as devices state it and as solvers take it."""
