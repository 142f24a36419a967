"""A worker's own copy of the simulated sites, which keeps the patients' windows cached between tasks."""

import secrets
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import cached_property, lru_cache
from pathlib import Path

from glucofed.config.settings import Settings
from glucofed.errors import RunFailedError
from glucofed.features.split import Split
from glucofed.models.base import Forecaster
from glucofed.models.nn.device import Device
from glucofed.models.storage import load_model
from glucofed.utils.arrays import Arrays
from glucofed.utils.files import remove
from glucofed.utils.progress import without_progress
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.storage.store import PatientFolder, SiteStore
from glucofed_client.training.patient import cached_patient, clear_patient_cache
from glucofed_server.config import RunConfig
from glucofed_simulations.sites import RUN, call_clients, federate, left_out_at, make_sites, reset_sites


class StudySetup(Settings):
    """Where a study has stored its patients, and how they are divided among sites."""

    folder: Path
    sites: int | None
    run_config: RunConfig
    device: Device

    @property
    def store(self) -> SiteStore:
        return SiteStore(self.folder)


class WorkerContext:
    """The sites are made when a task first needs them."""

    def __init__(self, setup: StudySetup) -> None:
        self.setup, self._folder = setup, setup.folder / f"worker-{secrets.token_hex(6)}"

    @cached_property
    def _sites(self) -> list[SiteFolder]:
        setup = self.setup
        if not (timelines := [patient.load_timeline() for patient in setup.store.patients()]):
            raise RunFailedError(f"This worker cannot see {setup.folder}. Every machine needs `out` at the same path.")
        clear_patient_cache()
        return make_sites(timelines, setup.sites, setup.run_config, self._folder, setup.device)

    @cached_property
    def _homes(self) -> dict[str, tuple[SiteFolder, PatientFolder]]:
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


@lru_cache(maxsize=1)
def worker_context(setup_json: str) -> WorkerContext:
    return WorkerContext(StudySetup.model_validate_json(setup_json))
