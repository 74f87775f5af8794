"""Readers of network files. They only parse JSON, and never import or run what a file names."""
