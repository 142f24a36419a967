"""Does the slow imports in advance, so that they do not count against a request's limit of time."""

from importlib import import_module


def warm_up() -> None:
    for module in ("glucofed_client.app", "glucofed.models.networks.training"):
        import_module(module)
