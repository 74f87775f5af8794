"""Demand that may wait, under known or uncertain prices (Liang, chapter 2)."""
