"""The utility: the round state machine, pricing rules, supply cost and aggregators."""
