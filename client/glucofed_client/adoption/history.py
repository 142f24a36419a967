"""The versions of one patient's model, or of the global model, and the order in which they came into use.

The folder in use is always a plain copy of one version. A model that someone has put there becomes a version too.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal
from urllib.parse import unquote

from pydantic import AwareDatetime

from glucofed.config.settings import Settings
from glucofed.models.base import Forecaster
from glucofed.models.provenance import Provenance
from glucofed.models.storage import MANIFEST, copy_model, read_manifest, save_model
from glucofed.utils.files import LOCK_WAIT_S, locked, remove
from glucofed_client.adoption.comparison import ModelComparison
from glucofed_client.storage.folder import SiteFolder

# The model in use with those before it, and the newest candidates. No number of bad runs displaces the former.
KEPT_ADOPTIONS, KEPT_CANDIDATES = 4, 2
Cause = Literal["comparison", "policy", "hand", "rollback", "default", "found"]


class Version(Settings):
    number: int
    model: str
    provenance: Provenance | None
    received: AwareDatetime
    is_delivered: bool = False
    # It has learnt from no reading after this time. None if that is not known.
    learnt_until_s: int | None = None
    comparison: ModelComparison | None = None
    was_rolled_back: bool = False

    @property
    def run(self) -> str | None:
        return self.provenance.run if self.provenance else None


class Adoption(Settings):
    version: int
    # All that one delivery or command changes has the same time, and is rolled back together.
    time: AwareDatetime
    cause: Cause


class History(Settings):
    """history.json. The last adoption is that of the model in use."""

    format: Literal[1, 2] = 2
    versions: tuple[Version, ...] = ()
    adoptions: tuple[Adoption, ...] = ()

    def version(self, number: int) -> Version:
        return next(each for each in self.versions if each.number == number)

    @property
    def candidates(self) -> list[Version]:
        """The delivered versions, the newest last."""
        return [each for each in self.versions if each.is_delivered]


class ModelHistory:
    """Whoever changes one holds `changing_models`."""

    def __init__(self, site: SiteFolder, patient: str | None) -> None:
        """None stands for the global model."""
        self.site, self.patient = site, patient
        self.in_use_folder = site.global_model if patient is None else site.personal_model(patient)
        self._folder = site.model_histories / "model" if patient is None else site.personal_history(patient)
        self._file = self._folder / "history.json"

    def version_folder(self, version: Version) -> Path:
        return self._folder / str(version.number)

    def read(self) -> History:
        return History.read_json(self._file) if self._file.exists() else History()

    def in_use(self) -> tuple[Version, Adoption] | None:
        """A model that the history does not know is described as it is found, with the number 0."""
        if not (file := self.in_use_folder / MANIFEST).is_file():
            return None
        history, manifest, time = self.read(), file.read_bytes(), datetime.fromtimestamp(file.stat().st_mtime, UTC)
        adopted = [history.version(each.version) for each in history.adoptions[-1:]]
        version = next((each for each in (*adopted, *history.versions) if self._manifest(each) == manifest), None)
        if version is None:
            said = read_manifest(self.in_use_folder)
            name, provenance = (said.name, said.provenance) if said else ("unreadable", None)
            version = Version(number=0, model=name, provenance=provenance, received=time)
        elif version in adopted:
            return version, history.adoptions[-1]
        return version, Adoption(version=version.number, time=time, cause="found")

    def folder_in_use_at(self, time: datetime) -> Path | None:
        """None if no model that is still kept was in use by then."""
        if (found := self.in_use()) and found[1].time <= time:
            return self.in_use_folder
        history = self.read()
        earlier = (history.version(each.version) for each in reversed(history.adoptions) if each.time <= time)
        return next(map(self.version_folder, earlier), None)

    def keep_in_use(self) -> Version | None:
        """Make sure that the model in use is in the history, before anything replaces it."""
        if (found := self.in_use()) is None:
            return None
        (version, adoption), history = found, self.read()
        if not version.number:
            version = version.model_copy(update={"number": _next_number(history)})
            copy_model(self.in_use_folder, self.version_folder(version))
            history = history.model_copy(update={"versions": (*history.versions, version)})
        if adoption not in history.adoptions:
            self._write(
                history, adoptions=(*history.adoptions, adoption.model_copy(update={"version": version.number}))
            )
        return version

    def add(self, model: Forecaster, time: datetime, **details: Any) -> Version:
        history = self.read()
        version = Version(
            number=_next_number(history), model=model.name, provenance=model.provenance, received=time, **details
        )
        save_model(model, self.version_folder(version), overwrite=True)
        self._write(history, versions=(*history.versions, version))
        return version

    def adopt(self, version: Version, time: datetime, cause: Cause) -> None:
        history, adoption = self.read(), Adoption(version=version.number, time=time, cause=cause)
        copy_model(self.version_folder(version), self.in_use_folder)
        self._write(history, adoptions=(*history.adoptions, adoption))

    def before(self) -> Version | None:
        """The version to which a rollback would go."""
        history = self.read()
        return history.version(history.adoptions[-2].version) if len(history.adoptions) > 1 else None

    def roll_back(self) -> None:
        history = self.read()
        *earlier, restored, undone = history.adoptions
        copy_model(self.version_folder(history.version(restored.version)), self.in_use_folder)
        versions = tuple(
            each.model_copy(update={"was_rolled_back": True}) if each.number == undone.version else each
            for each in history.versions
        )
        self._write(history, versions=versions, adoptions=(*earlier, restored.model_copy(update={"cause": "rollback"})))

    def _write(self, history: History, **changes: Any) -> None:
        """This also removes the versions that are no longer kept."""
        history = history.model_copy(update=changes)
        adoptions = history.adoptions[-KEPT_ADOPTIONS:]
        newest = (*history.candidates[-KEPT_CANDIDATES:], *history.versions[-1:])
        kept = {*(each.version for each in adoptions), *(each.number for each in newest)}
        versions = tuple(each for each in history.versions if each.number in kept)
        History(versions=versions, adoptions=adoptions).write_json(self._file)
        for entry in self._folder.iterdir():
            if entry.name.isdecimal() and int(entry.name) not in kept:
                remove(entry)

    def _manifest(self, version: Version) -> bytes | None:
        file = self.version_folder(version) / MANIFEST
        return file.read_bytes() if file.is_file() else None


def model_histories(site: SiteFolder) -> Iterator[ModelHistory]:
    """That of the global model, and then one for each patient who has a model and is not excluded."""
    folders = (*site.personal_models.glob("[!.]*"), *site.model_histories.glob("patients/[!.]*"))
    names = {unquote(folder.name, errors="surrogateescape") for folder in folders if folder.is_dir()}
    return (ModelHistory(site, name) for name in (None, *sorted(names - {*site.policy().excluded_patients})))


def changing_models(site: SiteFolder, wait_s: float = LOCK_WAIT_S) -> AbstractContextManager[None]:
    return locked(site.models_lock_file, "The site's models are being changed just now. Try again shortly.", wait_s)


def _next_number(history: History) -> int:
    return 1 + max((each.number for each in history.versions), default=0)
