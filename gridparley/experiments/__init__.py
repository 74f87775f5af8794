"""Comparisons of mechanisms over many days, and the page that they and sweeps are shown on."""
