"""A worker's own copy of the simulated sites, at which the patients' windows stay warm from task to task."""

import secrets
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import cached_property, lru_cache
from pathlib import Path

from glucofed.errors import RunFailedError
from glucofed.features.split import Split
from glucofed.files import remove
from glucofed.models.forecaster import Forecaster
from glucofed.models.storage import load_model
from glucofed.progress import without_progress
from glucofed.settings import Settings
from glucofed_client.folder import SiteFolder
from glucofed_client.patient import forget_warm_patients, warm_patient
from glucofed_client.store import PatientFolder, SiteStore
from glucofed_server.plan import Plan
from glucofed_simulations.sites import RUN, begin_anew, call_clients, federate, left_out_at, make_sites


class Layout(Settings):
    """Where a study has put its patients, and how they are dealt out among sites."""

    folder: Path
    sites: int | None
    plan: Plan

    @property
    def store(self) -> SiteStore:
        return SiteStore(self.folder)


class Workbench:
    """It makes its sites when a task first needs them."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._folder = layout, layout.folder / f"worker-{secrets.token_hex(6)}"

    @cached_property
    def _sites(self) -> list[SiteFolder]:
        layout = self._layout
        if not (timelines := [patient.load_timeline() for patient in layout.store.patients()]):
            raise RunFailedError(f"This worker cannot see {layout.folder}. Every machine needs `out` at the same path.")
        forget_warm_patients()
        return make_sites(timelines, layout.sites, layout.plan, self._folder)

    @cached_property
    def _homes(self) -> dict[str, tuple[SiteFolder, PatientFolder]]:
        return {patient.name: (site, patient) for site in self._sites for patient in site.store(RUN).patients()}

    @contextmanager
    def split(self, patient: str) -> Iterator[Split]:
        with warm_patient(self._homes[patient][1]) as warm:
            yield warm.split

    def global_model(self, plan: Plan, members: Collection[str]) -> Forecaster:
        """From the ServerApp and the ClientApps, all in this process. The other patients take no part."""
        homes, folder = {self._homes[name][0] for name in members}, self._folder / "federation"
        sites = [site for site in self._sites if site in homes]
        remove(folder)
        begin_anew(sites, members)
        with without_progress():
            try:
                federate(plan, sites, call_clients, folder, fit_only=True)
            finally:
                for name, reason in left_out_at(sites).items():
                    raise RunFailedError(f"Patient {name}: {reason}")
        return load_model(folder / "checkpoints" / plan.model.name)


@lru_cache(maxsize=1)
def workbench(layout_json: str) -> Workbench:
    return Workbench(Layout.model_validate_json(layout_json))
