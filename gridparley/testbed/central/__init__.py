"""The reference: all homes' problems stacked into one, which only a testbed can do."""
