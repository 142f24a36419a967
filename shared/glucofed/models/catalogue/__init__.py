"""The models that can be named. Each is one module here, called after the model, and one entry in conf/model."""

import importlib
import pkgutil

from glucofed.errors import GlucofedError, suggest
from glucofed.models.forecaster import Forecaster


def model_names() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(__path__))


def model_type(name: str) -> type[Forecaster]:
    """Imports that model alone, so that a linear model never loads torch."""
    if name not in model_names():
        raise GlucofedError(f"Unknown model '{name}'. {suggest(name, model_names())}")
    defined = vars(importlib.import_module(f"{__name__}.{name}")).values()
    return next(item for item in defined if isinstance(item, type) and getattr(item, "name", None) == name)
