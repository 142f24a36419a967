"""The models in use. Deliveries and commands change them while the service is up."""

from datetime import datetime
from pathlib import Path

from glucofed.errors import GlucofedError
from glucofed.models.base import Forecaster
from glucofed.models.storage import MANIFEST, load_model, starter_model
from glucofed.utils.following import FileVersion, file_version
from glucofed.utils.progress import LOGGER
from glucofed_client.adoption.history import ModelHistory


class FollowedModel:
    """The model in one folder. A damaged one leaves the previous one in use."""

    def __init__(self, history: ModelHistory) -> None:
        self._history, self._folder = history, history.in_use_folder
        self._held: tuple[dict[Path, FileVersion], Forecaster | None] = {self._folder: None}, None

    def now(self) -> Forecaster | None:
        versions, model = self._held
        if any(file_version(path) != version for path, version in versions.items()):
            # Every file counts, because a copy in progress may write the weights after the manifest.
            versions = {path: file_version(path) for path in (self._folder, *self._folder.glob("*"))}
            try:
                model = load_model(self._folder) if (self._folder / MANIFEST).exists() else None
            except GlucofedError as error:
                LOGGER.warning("%s The previous model stays in use.", error)
            self._held = versions, model
        return model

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


def or_starter(shared: Forecaster | None) -> Forecaster:
    """The global model, if it was trained."""
    return shared if shared and shared.federates else starter_model()
