"""The plans that the devices follow, and those that a home makes without the utility."""
