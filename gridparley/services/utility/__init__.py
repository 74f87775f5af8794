"""The utility as a service: its configuration, its files and its pages."""
