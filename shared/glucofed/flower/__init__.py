"""Adapters for Flower's runtime. Only `internals` goes past Flower's public API, and only this package uses it."""
