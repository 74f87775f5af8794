"""A scenario file (`tables`), and how it becomes homes and a supply over a horizon (`resolve`)."""
