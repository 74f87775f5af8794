"""The papers' own devices, and their policies. docs/algorithms.md lists their keys."""
