"""What patients do in a round, and how their updates become the next global model. Start with `fedavg`."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
