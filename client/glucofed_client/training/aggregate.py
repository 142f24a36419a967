"""The only place where a site builds the sum that it sends: it clips each contribution, then adds noise and masks."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from glucofed.errors import GlucofedError
from glucofed.models.base import Forecaster
from glucofed.models.storage import save_model
from glucofed.privacy import noise
from glucofed.privacy.sums import Sum, add_up
from glucofed.protocol.requests import AggregateRequest, Deliver, Keys, Request, Unmask, Validate, title
from glucofed.protocol.shapes import bounds
from glucofed.protocol.wire import decode_candidates
from glucofed.utils.arrays import Arrays, all_finite
from glucofed.utils.progress import LOGGER
from glucofed_client.policy import Policy
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.storage.store import PatientFolder
from glucofed_client.training.masks import Masks
from glucofed_client.training.patient import cached_patient
from glucofed_client.training.snapshot import snapshot
from glucofed_client.training.steps import contribution


def answer(request: Request, arrays: Arrays, model: Forecaster, site: SiteFolder, policy: Policy) -> Sum:
    masks = Masks(site, request.run)
    if isinstance(request, Unmask):
        return masks.open_shares(request, arrays)
    if isinstance(request, Deliver):
        _save_models(replace(model, synthetic=request.synthetic), request.seed, _patients(request, site, policy), site)
        return Sum()
    site.ledger.check_run(request.run, request.noise, policy)
    patients = _patients(request, site, policy)
    policy.check_patients(len(patients))
    if isinstance(request, Keys):
        return masks.advert()

    if request.masking is None:
        policy.check_peers([])
    attempt = None if request.masking is None else masks.begin(request, arrays, policy)
    candidates = decode_candidates(request, model, arrays) if isinstance(request, Validate) else []
    total = add_up(_contributions(request, model, candidates, patients))
    policy.check_patients(total.patients)
    total = replace(total, arrays={name: np.asarray(array, np.float64) for name, array in total.arrays.items()})
    if request.noise is not None:
        assert attempt is not None  # `_AggregateRequest` rejects noise without masking.
        # The exact count could reveal a patient, so it is withheld. The count of synthetic patients reveals nobody.
        sd = noise.site_sd(request.noise.multiplier, attempt.group_size)
        total = replace(total, arrays=noise.noised(total.arrays, sd), patients=0)
    reply = total if attempt is None else attempt.masked(total)
    site.ledger.charge(request.run, title(request), request.noise)
    return reply


def _patients(request: Request, site: SiteFolder, policy: Policy) -> list[PatientFolder]:
    return [
        patient
        for patient in snapshot(site, request.run, policy).patients()
        if patient.name not in policy.excluded_patients and patient.left_out_reason() is None
    ]


def _contributions(
    request: AggregateRequest, model: Forecaster, candidates: list[Forecaster], patients: list[PatientFolder]
) -> Iterator[Sum]:
    """A patient who cannot contribute is left out of the run, with the reason kept at the site."""
    limits = None if request.noise is None else bounds(request, model)
    for folder in patients:
        try:
            with cached_patient(folder) as patient, np.errstate(all="ignore"):
                arrays = contribution(request, model, patient, candidates)
                arrays = arrays if limits is None else noise.bounded(arrays, limits)
            if not all_finite(arrays):
                raise GlucofedError(
                    f"the {request.step} step of {model.name} gave NaN or infinite values. "
                    "Check this patient's records, or lower the learning rate."
                )
        except GlucofedError as error:
            folder.leave_out(str(error))
        else:
            yield Sum(arrays, patients=1, synthetic_patients=int(patient.split.test.timeline.synthetic))


def _save_models(model: Forecaster, seed: int, patients: list[PatientFolder], site: SiteFolder) -> None:
    kept = 0
    for folder in patients:
        try:
            with cached_patient(folder) as patient, np.errstate(all="ignore"):
                personal = patient.personal(model, seed)
            personal = replace(personal, synthetic=personal.synthetic or model.synthetic)
            save_model(personal, site.personal_model(folder.name), overwrite=True)
            kept += 1
        except GlucofedError as error:
            folder.leave_out(str(error))
    save_model(model, site.global_model, overwrite=True)
    LOGGER.info("Personal %s models for %d patients are in %s", model.name, kept, site.personal_models)
