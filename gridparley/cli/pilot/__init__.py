"""The commands with which a pilot is set up, steered and accounted for."""
