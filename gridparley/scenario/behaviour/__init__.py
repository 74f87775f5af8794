"""What a population's cars and weather really do, from files or drawn, and forecasts of it."""
