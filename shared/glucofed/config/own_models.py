"""A user's own models: NAME.py and NAME.yaml for each, in the folder that `GLUCOFED_MODELS` names."""

import os
import pkgutil
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType

from glucofed.errors import GlucofedError
from glucofed.utils.files import absolute

OWN_MODELS_VARIABLE = "GLUCOFED_MODELS"
OWN_MODELS_PACKAGE = "glucofed_own_models"


def own_models_folder() -> Path | None:
    if not (given := os.environ.get(OWN_MODELS_VARIABLE)):
        return None
    if not (folder := absolute(given)).is_dir():
        raise GlucofedError(f"{OWN_MODELS_VARIABLE}={given} is not a folder.")
    # Ray's workers and a site's processes have another home, or another working folder.
    os.environ[OWN_MODELS_VARIABLE] = str(folder)
    return folder


def own_model_names() -> set[str]:
    folder = own_models_folder()
    return {module.name for module in pkgutil.iter_modules([folder])} if folder else set()


def import_own_model(name: str) -> ModuleType:
    """The folder is imported as a package, so that its files can import each other and hide no other module."""
    package = sys.modules.setdefault(OWN_MODELS_PACKAGE, ModuleType(OWN_MODELS_PACKAGE))
    package.__path__ = [str(own_models_folder())]
    return import_module(f"{OWN_MODELS_PACKAGE}.{name}")
