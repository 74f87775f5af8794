"""What all packages need and is not protocol: errors, array types, SQLite and plugins."""
