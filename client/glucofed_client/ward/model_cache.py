"""Each patient's model in use. Deliveries and commands change them while the service is up."""

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from glucofed.errors import GlucofedError
from glucofed.models.base import Forecaster
from glucofed.models.storage import MANIFEST, load_model, starter_model
from glucofed.utils.progress import LOGGER
from glucofed_client.adoption.history import ModelHistory
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.storage.scratch import Scratch


@dataclass(frozen=True)
class _CachedModel:
    version: set[tuple[str, int]] | None = None
    model: Forecaster | None = None


class ModelCache:
    def __init__(self, site: SiteFolder, scratch: Scratch) -> None:
        self._site, self._scratch, self.starter = site, scratch, starter_model()
        self._cached: dict[Path, _CachedModel] = {}

    def in_use(self, patient: str, may_be_personal: bool) -> Forecaster:
        """The patient's personal model, or else the global model if it was trained, or else the starter model."""
        personal = self._load(self._site.personal_model(patient)) if may_be_personal else None
        return personal or self._or_starter(self._load(self._site.global_model))

    def in_use_at(self, patient: str, may_be_personal: bool, time: datetime) -> Forecaster:
        """The same for a time in the past, as far as the site still keeps that model."""
        personal = self._load_past(ModelHistory(self._site, patient), time) if may_be_personal else None
        return personal or self._or_starter(self._load_past(ModelHistory(self._site, None), time))

    def forget(self, patient: str) -> None:
        self._cached.pop(self._site.personal_model(patient), None)

    def _or_starter(self, shared: Forecaster | None) -> Forecaster:
        return shared if shared and shared.federates else self.starter

    def _load_past(self, history: ModelHistory, time: datetime) -> Forecaster | None:
        try:
            if (folder := history.folder_in_use_at(time)) == history.in_use_folder:
                return self._load(folder)
            return load_model(folder) if folder else None
        except (GlucofedError, OSError) as error:
            LOGGER.warning("%s", error)
            return None

    def _load(self, folder: Path) -> Forecaster | None:
        try:
            # Every file counts, because a copy in progress may write the weights after the manifest.
            version = {(each.name, each.stat().st_ctime_ns) for each in folder.iterdir()}
        except OSError:
            version = None
        if (cached := self._cached.get(folder, _CachedModel())).version != version:
            try:
                model = self._scratch.moved_model(load_model(folder)) if (folder / MANIFEST).exists() else None
                cached = _CachedModel(version, model)
            except GlucofedError as error:
                LOGGER.warning("%s The previous model stays in use.", error)
                cached = _CachedModel(version, cached.model)
            self._cached[folder] = cached
        return cached.model
