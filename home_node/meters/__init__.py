"""The public names for reading a meter. The drivers are in `home_node.drivers.meters`."""
