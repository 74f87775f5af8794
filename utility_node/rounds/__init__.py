"""The course of one negotiation, and its certificate."""
