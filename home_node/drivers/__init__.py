"""Meters, switches and sensors: the home's links to other makers' devices."""
