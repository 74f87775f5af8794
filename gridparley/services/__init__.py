"""Nodes as processes of their own, and what all such processes share."""
