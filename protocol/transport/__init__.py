"""How packets travel: over MQTT, or in memory on virtual time."""
