"""From a home's optimisation problem to plans that its devices can carry out."""
