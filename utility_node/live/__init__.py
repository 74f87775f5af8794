"""Holding a limit at the meter, as the utility and aggregators both do between negotiations."""
