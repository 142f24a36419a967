"""The models that can be named. Each is one module here, called after the model, and one entry in conf/model.

A user's own models lie in a folder that the environment names. Nothing in a message or a stored model can add to them.
"""

import importlib
import pkgutil

from glucofed.errors import GlucofedError, suggest
from glucofed.models.forecaster import Forecaster
from glucofed.own_models import OWN_MODELS_VARIABLE, own_models_folder


def model_names() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(__path__))


def model_type(name: str) -> type[Forecaster]:
    """Imports that model alone, so that a linear model never loads torch."""
    if name not in model_names():
        own = f"If it is your own, set {OWN_MODELS_VARIABLE} to its folder."
        raise GlucofedError(f"Unknown model '{name}'. {suggest(name, model_names())} {own}")
    module = importlib.import_module(f"{__name__}.{name}")
    for item in vars(module).values():
        if isinstance(item, type) and issubclass(item, Forecaster) and getattr(item, "name", None) == name:
            return item
    raise GlucofedError(f'{module.__file__} defines no forecaster with name = "{name}".')


if _folder := own_models_folder():
    if _taken := sorted({file.stem for file in _folder.glob("*.py")} & {*model_names()}):
        raise GlucofedError(f"The catalogue has a model '{_taken[0]}' already. Rename the one in {_folder}.")
    __path__.append(str(_folder))
