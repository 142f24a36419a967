"""The models in use. Deliveries and commands change them while the service is up."""

from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from tempfile import NamedTemporaryFile

from glucofed.errors import GlucofedError
from glucofed.models.base import Forecaster
from glucofed.models.storage import MANIFEST, load_model, starter_model
from glucofed.utils.files import DRAFT_PREFIX, make_folder
from glucofed.utils.following import FileVersion, file_version
from glucofed.utils.progress import LOGGER
from glucofed_client.adoption.history import ModelHistory
from glucofed_client.storage.mapped import MappedArrays, to_mappable


class FollowedModel:
    """The model in one folder. A damaged one leaves the previous one in use."""

    def __init__(self, history: ModelHistory) -> None:
        self._history, self._folder = history, history.in_use_folder
        self._held: tuple[dict[Path, FileVersion | None], Forecaster | None] = {self._folder: None}, None
        self._mapped: MappedArrays | None = None

    def now(self) -> Forecaster | None:
        versions, model = self._held
        if any(file_version(path) != version for path, version in versions.items()):
            # Every file counts, because a copy in progress may write the weights after the manifest.
            versions = {path: file_version(path) for path in (self._folder, *self._folder.glob("*"))}
            try:
                model = self._mapped_copy(load_model(self._folder)) if (self._folder / MANIFEST).exists() else None
            except GlucofedError as error:
                LOGGER.warning("%s The previous model stays in use.", error)
            self._held = versions, model
        return model

    def release_memory(self) -> None:
        if self._mapped is not None:
            self._mapped.release_memory()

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

    def _mapped_copy(self, model: Forecaster) -> Forecaster:
        """Not of its own file, which may be written over. The copy has no name, and on a full disk stays in memory."""
        if not model.parameters:
            return model
        with suppress(OSError):
            make_folder(self._history.site.export_cache)
            with NamedTemporaryFile(prefix=DRAFT_PREFIX, dir=self._history.site.export_cache) as file:
                file.write(to_mappable(model.parameters))
                file.flush()
                self._mapped = MappedArrays(Path(file.name))
            return replace(model, parameters=self._mapped.arrays)
        return model


def or_starter(shared: Forecaster | None) -> Forecaster:
    """The global model, if it was trained."""
    return shared if shared and shared.federates else starter_model()
