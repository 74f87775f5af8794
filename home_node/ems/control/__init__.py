"""One tick: the devices ask (`loop.py`), and are granted power (`load_management.py`)."""
