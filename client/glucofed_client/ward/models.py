"""The models in use. Deliveries and commands change them while the service is up."""

from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from tempfile import NamedTemporaryFile

from glucofed.errors import GlucofedError
from glucofed.models.base import Forecaster
from glucofed.models.storage import MANIFEST, load_model, starter_model
from glucofed.utils.files import DRAFT_PREFIX, make_folder
from glucofed.utils.progress import LOGGER
from glucofed.utils.watching import WatchedFiles, or_last_good
from glucofed_client.adoption.history import ModelHistory
from glucofed_client.storage.mapped import map_arrays, to_mappable


class WatchedModel:
    """The model in one folder. A damaged one leaves the previous one in use."""

    def __init__(self, history: ModelHistory) -> None:
        self._history, self._folder = history, history.in_use_folder
        load = partial(_load_mapped, self._folder, history.site.export_cache)
        self.now = WatchedFiles(or_last_good(load, "The previous model stays in use."), self._folder).content

    def at(self, time: datetime) -> Forecaster | None:
        """For a time in the past, as far as the site still keeps that model."""
        try:
            folder = self._history.folder_in_use_at(time)
            if folder == self._folder:
                return self.now()
            return load_model(folder) if folder else None
        except (GlucofedError, OSError) as error:
            LOGGER.warning("%s", error)
            return None


def _load_mapped(folder: Path, cache: Path) -> Forecaster | None:
    """Not from its own file, which may be written over. The copy has no name, and on a full disk stays in memory."""
    if not (folder / MANIFEST).exists():
        return None
    model = load_model(folder)
    if model.parameters:
        with suppress(OSError):
            make_folder(cache)
            with NamedTemporaryFile(prefix=DRAFT_PREFIX, dir=cache) as file:
                file.write(to_mappable(model.parameters))
                file.flush()
                return replace(model, parameters=map_arrays(Path(file.name)))
    return model


def or_starter(shared: Forecaster | None) -> Forecaster:
    """The global model, if it was trained."""
    return shared if shared and shared.federates else starter_model()
