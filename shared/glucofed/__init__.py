"""Federated blood glucose forecasting for type 1 diabetes. Research software, never dosing advice.

The public names are listed in `__init__.pyi`. Each loads on first use, which keeps the command line quick.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
