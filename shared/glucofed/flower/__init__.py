"""Flower's engines, adapted. `internals` is the one module that reaches past Flower's public API, for this package."""
