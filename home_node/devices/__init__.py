"""One class for each kind of device. `base.py` has what they share and finds them by kind."""
