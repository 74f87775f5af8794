"""The field's own home and utility services, run against a scenario's simulated houses."""
