"""Several days in a row: forecast, negotiate, play the plan against the meters, carry on."""
