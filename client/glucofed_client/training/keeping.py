"""What a site gets back besides models: its own patients' scores, and the federation's Table 1."""

from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from glucofed.groups.performance import PERFORMANCE
from glucofed.groups.tables import as_one_group
from glucofed.models.base import Forecaster
from glucofed.protocol.requests.scoring import Score, Scoring
from glucofed.protocol.requests.tables import Conclude
from glucofed.utils.files import remove
from glucofed_client.policy import Policy
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.storage.results import Benchmark, RunResult
from glucofed_client.storage.store import PatientFolder
from glucofed_client.training.patient import cached_patient, clear_patient_cache
from glucofed_client.training.scoring import score_patient, stored_performance
from glucofed_client.training.snapshot import snapshot


def score_site(request: Score, model: Forecaster, site: SiteFolder, policy: Policy) -> None:
    """Crafted weights can steer for whom a model fails, so no such failure may change the answer."""
    patients = snapshot(site, request.run, policy).patients()
    patients = [patient for patient in patients if patient.name not in policy.excluded_patients]
    for folder in (folder for folder in patients if folder.left_out_reason() is None):
        try:
            with cached_patient(folder) as patient, np.errstate(all="ignore"):
                score_patient(request, model, patient)
        except OSError:
            raise
        except Exception as error:
            folder.leave_out(str(error))
    keep_result(request, patients, site)


def keep_result(request: Scoring, patients: Sequence[PatientFolder], site: SiteFolder) -> None:
    """A simulated site has joined no federation, and keeps nothing."""
    scored = [patient for patient in patients if patient.left_out_reason() is None and patient.totals_file.exists()]
    if scored and site.membership_file.exists():
        everyone = as_one_group(PERFORMANCE, list(map(stored_performance, scored)))
        result = RunResult(
            run=request.run,
            time=datetime.now(UTC),
            synthetic=any(patient.load_timeline().synthetic for patient in scored),
            everyone=everyone.model_copy(update={"held_out": isinstance(request, Score)}),
            model=request.model.name,
            is_over_staying_out=request.extras.staying_out,
        )
        site.results.keep(result)


def conclude(request: Conclude, site: SiteFolder) -> None:
    store = site.store(request.run)
    if request.everyone and store.path.exists():
        stated = {name: getattr(request, name) for name in ("run", "synthetic", "has_noise", "everyone")}
        site.results.keep(Benchmark(time=datetime.now(UTC), **stated))
    remove(store.path)
    clear_patient_cache()
