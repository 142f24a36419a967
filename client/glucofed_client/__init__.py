"""A site: the Flower ClientApp, and the patients whom it answers for. `Site` is the public interface."""

from typing import TYPE_CHECKING

from glucofed.lazy import loader

if TYPE_CHECKING:
    from glucofed_client.site import Site

__all__ = ["Site"]
__getattr__ = loader(__name__, {"Site": "site"})
