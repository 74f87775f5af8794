"""`gridparley home --config`: read a home's configuration, and put its service together."""
