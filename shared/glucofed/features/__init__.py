"""From a `Timeline` to `Windows`, and the inputs that models take from them. No input sees the future.

The names in `__init__.pyi` are public, for a model of one's own.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
