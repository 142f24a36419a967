"""A patient's windows, cached in this process from one request to the next."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from glucofed.features.split import Split, split_in_time
from glucofed.features.windows import Windows
from glucofed.models.base import Forecaster, Members
from glucofed.models.storage import load_model, save_model
from glucofed.personalization.adapt import Adapted, adapt
from glucofed.records.timeline import Timeline
from glucofed_client.storage.store import PatientFolder

MAX_CACHED_BYTES = 700 * 2**20
PROBE_WINDOWS, VALIDATION_SAMPLE_WINDOWS = 200, 500


@dataclass(frozen=True)
class Patient:
    folder: PatientFolder

    @cached_property
    def timeline(self) -> Timeline:
        return self.folder.load_timeline()

    @cached_property
    def split(self) -> Split:
        return split_in_time(self.timeline)

    @cached_property
    def probe_sample(self) -> Windows:
        """An even sample of the validation part, small enough to score in every round for the learning curve."""
        return self.split.training_data.validation.thinned(PROBE_WINDOWS)

    @cached_property
    def validation_sample(self) -> Windows:
        """A larger sample, by which candidates are chosen."""
        return self.split.training_data.validation.thinned(VALIDATION_SAMPLE_WINDOWS)

    def personalize(self, model: Forecaster, seed: int) -> Adapted:
        members, (_, own_weights) = self.personal_members(model, seed), self.folder.strategy_state(model.name).read()
        result = adapt(model, self.split.training_data, seed, members, own_weights)
        save_model(result.model, self.folder.personal_folder(model, seed), overwrite=True)
        return result

    def personal(self, model: Forecaster, seed: int) -> Forecaster:
        """Load the patient's personal model, or fit it now if the site missed the personalize step."""
        folder = self.folder.personal_folder(model, seed)
        return load_model(folder) if folder.exists() else self.personalize(model, seed).model

    def personal_members(self, model: Forecaster, seed: int) -> Members:
        return tuple(self.personal(member, seed) for member in model.members)


_cache: dict[tuple[Path, int], Patient] = {}
_cached_bytes: dict[tuple[Path, int], int] = {}


def clear_patient_cache() -> None:
    _cache.clear()
    _cached_bytes.clear()


@contextmanager
def cached_patient(folder: PatientFolder) -> Iterator[Patient]:
    key = (folder.path, folder.timeline_file.stat().st_mtime_ns)
    patient = _cache.pop(key, None) or Patient(folder)
    _cached_bytes.pop(key, None)
    yield patient
    if "split" not in vars(patient):
        return
    if sum(_cached_bytes.values()) + patient.split.cached_bytes > MAX_CACHED_BYTES:
        _forget_finished_runs()
    # No other is evicted: patients are visited in a cycle, so the oldest entry is always the next one needed.
    if sum(_cached_bytes.values()) + patient.split.cached_bytes <= MAX_CACHED_BYTES:
        _cache[key], _cached_bytes[key] = patient, patient.split.cached_bytes


def _forget_finished_runs() -> None:
    """The oldest entry tells, since a worker serves one run at a time."""
    while (key := next(iter(_cache), None)) and not key[0].exists():
        del _cache[key], _cached_bytes[key]
