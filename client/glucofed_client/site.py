"""The one place where a site forms the sum that leaves it."""

import numpy as np

from glucofed.arrays import all_finite
from glucofed.errors import GlucofedError
from glucofed.models.forecaster import Forecaster
from glucofed.protocol.requests import Request
from glucofed.protocol.sums import Sum
from glucofed_client.patient import warm_patient
from glucofed_client.steps import contribution
from glucofed_client.store import PatientFolder, SiteStore


def answer(request: Request, model: Forecaster, store: SiteStore) -> Sum:
    """Add up the patients. One who cannot contribute is left out of the run, with the reason kept at the site."""
    total = Sum()
    for folder in store.patients():
        if folder.left_out_reason() is None:
            try:
                total += _share(request, model, folder)
            except GlucofedError as error:
                folder.leave_out(str(error))
    return total


def _share(request: Request, model: Forecaster, folder: PatientFolder) -> Sum:
    with warm_patient(folder) as patient, np.errstate(all="ignore"):
        arrays = contribution(request, model, patient)
    if not all_finite(arrays):
        raise GlucofedError(
            f"the {request.step} step of {model.name} gave NaN or infinite values. "
            "Check this patient's records, or lower the learning rate."
        )
    return Sum(arrays, patients=1, synthetic_patients=int(patient.split.test.timeline.synthetic))
