"""Switches, set-points and sensors on the home's own broker. Nothing here does I/O."""
