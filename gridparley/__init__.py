"""A demand-response testbed: a utility and its homes negotiate a plan over MQTT."""
