"""What a home remembers across a restart, and when it writes that down."""
