"""The one place where a site forms the sum that leaves it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from glucofed.arrays import all_finite
from glucofed.errors import GlucofedError
from glucofed.models.forecaster import Forecaster
from glucofed.models.storage import save_model
from glucofed.progress import LOGGER
from glucofed.protocol.requests import Deliver, Request
from glucofed.protocol.sums import Sum
from glucofed_client.folder import SiteFolder
from glucofed_client.patient import warm_patient
from glucofed_client.policy import Policy
from glucofed_client.snapshot import snapshot
from glucofed_client.steps import contribution
from glucofed_client.store import PatientFolder


def answer(request: Request, model: Forecaster, site: SiteFolder, policy: Policy) -> Sum:
    patients = [
        patient
        for patient in snapshot(site, request.run, policy).patients()
        if patient.name not in policy.excluded_patients and patient.left_out_reason() is None
    ]
    if isinstance(request, Deliver):
        _keep(replace(model, synthetic=request.synthetic), request.seed, patients, site)
        return Sum()
    policy.check_patients(len(patients))
    total = sum(_shares(request, model, patients), Sum())
    policy.check_patients(total.patients)
    return total


def _shares(request: Request, model: Forecaster, patients: list[PatientFolder]) -> Iterator[Sum]:
    """A patient who cannot contribute is left out of the run, with the reason kept at the site."""
    for folder in patients:
        try:
            with warm_patient(folder) as patient, np.errstate(all="ignore"):
                arrays = contribution(request, model, patient)
            if not all_finite(arrays):
                raise GlucofedError(
                    f"the {request.step} step of {model.name} gave NaN or infinite values. "
                    "Check this patient's records, or lower the learning rate."
                )
        except GlucofedError as error:
            folder.leave_out(str(error))
        else:
            yield Sum(arrays, patients=1, synthetic_patients=int(patient.split.test.timeline.synthetic))


def _keep(model: Forecaster, seed: int, patients: list[PatientFolder], site: SiteFolder) -> None:
    kept = 0
    for folder in patients:
        try:
            with warm_patient(folder) as patient, np.errstate(all="ignore"):
                personal = patient.personal(model, seed)
            personal = replace(personal, synthetic=personal.synthetic or model.synthetic)
            save_model(personal, site.personal_model(folder.name), overwrite=True)
            kept += 1
        except GlucofedError as error:
            folder.leave_out(str(error))
    save_model(model, site.global_model, overwrite=True)
    LOGGER.info("Personal %s models for %d patients are in %s", model.name, kept, site.personal_models)
