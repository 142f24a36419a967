"""Forecasters: their base classes in `base`, the built-in ones in `registry`, and how they are fitted and stored.

The names in `__init__.pyi` are public, for a model of one's own.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
