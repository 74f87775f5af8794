"""How each kind of device is wired and controlled: one file for a kind, and a row in `kinds.py`."""
