"""The commands that run a node as a process of its own."""
