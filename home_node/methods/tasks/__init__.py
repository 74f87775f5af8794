"""Queued tasks, a battery and local generation (Liang, chapter 3)."""
