"""What this program has registered, on its way to its own Ray workers.

It is code, and travels as Ray sends any function. A real site never receives code.
"""

import inspect
import site
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import ModuleType

from glucofed.config.plugins import REGISTERED, registered_for_training
from glucofed.errors import GlucofedError


@contextmanager
def packed_plugins() -> Iterator[bytes]:
    """Readers stay behind, since only this process reads files.

    A worker may be unable to import a user's own file. So within the block, Ray sends the content of its classes.
    """
    from ray import cloudpickle

    plugins = registered_for_training()
    homes = {inspect.getmodule(kind) for plugin in plugins.values() for kind in _classes(plugin.item)}
    with ExitStack() as stack:
        for module in (module for module in homes if module and not _is_installed(module)):
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            packed = cloudpickle.dumps(plugins)
        except Exception as error:
            raise GlucofedError(
                f"A registered model or strategy refers to something that cannot be sent to Ray's workers: {error}"
            ) from error
        yield packed


def unpack_plugins(packed: bytes) -> None:
    from ray import cloudpickle

    REGISTERED.update(cloudpickle.loads(packed))


def _classes(kind: type) -> list[object]:
    """A class, its bases, and the Flower strategy that it may stand for."""
    return [*kind.__mro__, getattr(kind, "make", None)]


def _is_installed(module: ModuleType) -> bool:
    if module.__name__.partition(".")[0] in {"glucofed", *sys.stdlib_module_names}:
        return True
    return str(getattr(module, "__file__", "")).startswith((*site.getsitepackages(), site.getusersitepackages()))
