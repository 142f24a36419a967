"""Where a user keeps their own models: NAME.py and NAME.yaml for each."""

import os
from pathlib import Path

from glucofed.errors import GlucofedError
from glucofed.files import absolute

OWN_MODELS_VARIABLE = "GLUCOFED_MODELS"


def own_models_folder() -> Path | None:
    if not (given := os.environ.get(OWN_MODELS_VARIABLE)):
        return None
    if not (folder := absolute(given)).is_dir():
        raise GlucofedError(f"{OWN_MODELS_VARIABLE}={given} is not a folder.")
    # Ray's workers and a site's processes have another home, or another working folder.
    os.environ[OWN_MODELS_VARIABLE] = str(folder)
    return folder
