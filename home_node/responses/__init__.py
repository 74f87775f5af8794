"""The home's half of each mechanism. `base.py` finds them by name."""
