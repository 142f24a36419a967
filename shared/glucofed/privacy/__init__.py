"""Secure aggregation and differential privacy, and the sums that they protect."""
