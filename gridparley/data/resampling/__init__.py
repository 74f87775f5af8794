"""From readings at any times to one regular grid. `build` chooses the way."""
