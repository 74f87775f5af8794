"""The `[network]` table, and how homes are connected to the file that it names."""
