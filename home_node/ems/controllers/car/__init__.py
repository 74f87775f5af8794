"""The parts of a car's controller that `../ev.py` builds on."""
