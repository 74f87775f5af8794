"""Price and load files, read as their publishers export them."""
