"""A result as files and as a page."""
