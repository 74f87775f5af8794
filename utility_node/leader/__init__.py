"""The asking side of the protocol, which the utility and aggregators share."""
