"""The devices that a batch holds as arrays. Each mirrors the `build` of its class."""
