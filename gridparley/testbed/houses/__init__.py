"""Simulated houses: a meter, switches and sensors around devices that obey their physics."""
