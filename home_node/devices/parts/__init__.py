"""The longer pieces of the car's and the heaters' models."""
