"""The electrical network below the utility: its cables, its AC power flow and their limits."""
