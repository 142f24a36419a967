"""What this program has registered, on its way to its own Ray workers.

It is code, and travels as Ray sends any function. A real site never receives code.
"""

import inspect
import site
import sys
from functools import lru_cache
from types import ModuleType

from glucofed.config.plugins import REGISTERED, installed
from glucofed.errors import GlucofedError


def packed_plugins() -> bytes:
    """Readers stay behind, since only this process reads files. Nothing to send gives no bytes."""
    from ray import cloudpickle

    plugins = {key: each for key, each in REGISTERED.items() if key[0] != "reader" and key[1] not in installed(key[0])}
    homes = {inspect.getmodule(each) for plugin in plugins.values() for each in _classes(plugin.item)}
    # A worker cannot import a file that lies beside a notebook, so its content is sent.
    own = [module for module in homes if module and not _is_installed(module)]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(plugins) if plugins else b""
    except Exception as error:
        raise GlucofedError(
            f"A registered model or strategy refers to something that cannot be sent to Ray's workers: {error}"
        ) from error
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)


@lru_cache(maxsize=1)
def unpack_plugins(packed: bytes) -> None:
    from ray import cloudpickle

    if packed:
        REGISTERED.update(cloudpickle.loads(packed))


def _classes(kind: type) -> list[object]:
    """A class, its bases, and the Flower strategy that it may stand for."""
    return [*kind.__mro__, getattr(kind, "make", None)]


def _is_installed(module: ModuleType) -> bool:
    if module.__name__.partition(".")[0] in {"glucofed", *sys.stdlib_module_names}:
        return True
    return str(getattr(module, "__file__", "")).startswith((*site.getsitepackages(), site.getusersitepackages()))
