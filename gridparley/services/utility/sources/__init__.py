"""Where the utility gets its prices and its outside events, and where it publishes its own."""
