"""What the utility's store holds: the latest negotiations whole, and a pilot's archive for good."""

from utility_node.records.negotiations import NegotiationEntry, NegotiationRecord

__all__ = ["NegotiationEntry", "NegotiationRecord"]
