"""A pilot's record: its export, and the measurement and verification of any span of it."""
