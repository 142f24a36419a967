"""A worker's own copy of the simulated sites, which keeps the patients' windows cached between tasks."""

import secrets
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import numpy as np
from pydantic import Field

from glucofed.config.settings import Settings
from glucofed.errors import RunFailedError
from glucofed.features.split import Split
from glucofed.models.base import Forecaster
from glucofed.models.networks.device import Device
from glucofed.models.storage import load_model
from glucofed.privacy.masking import Octets
from glucofed.records.timeline import Timeline
from glucofed.utils.arrays import Arrays, from_safetensors, nest, to_safetensors
from glucofed.utils.files import remove
from glucofed.utils.progress import without_progress
from glucofed_client.storage.store import PatientFolder, timeline_arrays, timeline_of
from glucofed_client.training.patient import cached_patient, clear_patient_cache
from glucofed_server.config import RunConfig
from glucofed_simulations.sites import RUN, SimulatedSite, call_clients, federate, left_out_at, make_sites, reset_sites


class StudySetup(Settings):
    """How a study's patients are divided among sites."""

    # It is new for each study, or a worker would reuse what it has kept for an earlier one.
    token: str = Field(default_factory=secrets.token_hex)
    patients: tuple[str, ...]
    sites: dict[str, tuple[str, ...]]
    run_config: RunConfig
    device: Device


def packed_cohort(timelines: Sequence[Timeline]) -> Octets:
    """As one array, which Ray keeps once on each machine and does not copy for a task."""
    arrays = nest({str(place): timeline_arrays(timeline) for place, timeline in enumerate(timelines)})
    return np.frombuffer(to_safetensors(arrays), np.uint8)


class WorkerContext:
    """The sites are made when a task first needs them."""

    def __init__(self, setup_json: str, cohort: Octets, folder: Path) -> None:
        self.setup = StudySetup.model_validate_json(setup_json)
        self._cohort, self._folder = cohort.tobytes(), folder

    @cached_property
    def _sites(self) -> list[SimulatedSite]:
        setup, by_place = self.setup, defaultdict[int, Arrays](dict)
        for key, array in from_safetensors(self._cohort).items():
            place, _, name = key.partition("/")
            by_place[int(place)][name] = array
        timelines = [timeline_of(patient, by_place[place]) for place, patient in enumerate(setup.patients)]
        clear_patient_cache()
        return make_sites(timelines, setup.sites, setup.run_config, self._folder, setup.device)

    @cached_property
    def _homes(self) -> dict[str, tuple[SimulatedSite, PatientFolder]]:
        return {patient.name: (site, patient) for site in self._sites for patient in site.store(RUN).patients()}

    @contextmanager
    def split(self, patient: str) -> Iterator[Split]:
        with cached_patient(self._homes[patient][1]) as cached:
            yield cached.split

    def personal_weights(self, patient: str, model: str) -> Arrays:
        """Those that the strategy of the last federation has trained for the patient."""
        return self._homes[patient][1].strategy_state(model).read()[1]

    def global_model(self, run_config: RunConfig, members: Collection[str]) -> Forecaster:
        """Train a global model on `members` only, running the ServerApp and the ClientApps in this process."""
        homes, folder = {self._homes[name][0] for name in members}, self._folder / "federation"
        sites = [site for site in self._sites if site in homes]
        remove(folder)
        reset_sites(sites, members)
        with without_progress():
            try:
                federate(run_config, sites, call_clients, folder, fit_only=True)
            finally:
                for name, reason in left_out_at(sites).items():
                    raise RunFailedError(f"Patient {name}: {reason}")
        return load_model(folder / "checkpoints" / run_config.model.name)
