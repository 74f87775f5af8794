"""Pricing methods from the literature, as plain functions on arrays."""
