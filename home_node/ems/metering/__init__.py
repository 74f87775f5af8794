"""What the meter says: its power now (`live.py`), its slots (`slots.py`), the bill (`bill.py`)."""
