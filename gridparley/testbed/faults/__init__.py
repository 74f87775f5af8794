"""Break a run on purpose, repeatably."""
