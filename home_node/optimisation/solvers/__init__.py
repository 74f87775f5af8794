"""Thin, warm wrappers around the solver libraries."""
