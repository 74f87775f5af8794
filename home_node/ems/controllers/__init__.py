"""How each kind of device follows its plan. `base.py` has what they share."""
