"""`proximal` on a network whose limits are enforced: a price for each home."""
