"""A result's network in words, in tables and on the page."""
