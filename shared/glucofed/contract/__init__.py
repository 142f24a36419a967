"""Holding any model to the contract of `models.base`."""
