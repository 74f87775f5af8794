"""Running a utility day after day: prices, when to negotiate, and what the meters measured."""
