"""Appliances with random demands and deadlines (Liang, chapter 4)."""
