"""Almahmoud et al., "Dynamic Pricing in Smart Grids under Thresholding Policies".

Posting level j, the threshold τ_j, serves every waiting job with at most j periods to go.
"""
