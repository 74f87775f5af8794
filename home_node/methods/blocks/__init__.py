"""Li et al., "Load Management for Price-based Demand Response Scheduling".

Loads are by [customer, interval]. Customers pool their flexible energy within consecutive groups:
a size of 1 is the distributed problem, and None the centralized one. Pooling moves energy between
customers, and all of its gain comes from that.
"""
