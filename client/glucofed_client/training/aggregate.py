"""The only place where a site builds the sum that it sends: it clips each contribution, then adds noise and masks."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from glucofed.errors import GlucofedError
from glucofed.models.base import Forecaster
from glucofed.privacy import noise
from glucofed.privacy.sums import Sum, add_up
from glucofed.protocol.requests import AggregateRequest, Deliver, Keys, Request, Unmask, title
from glucofed.protocol.shapes import bounds
from glucofed.protocol.wire import Attachments
from glucofed.utils.arrays import Arrays, all_finite
from glucofed_client.policy import Policy
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.storage.store import PatientFolder
from glucofed_client.training.delivery import receive
from glucofed_client.training.masks import Masks
from glucofed_client.training.noised_sum import noised_sum
from glucofed_client.training.patient import cached_patient
from glucofed_client.training.snapshot import snapshot
from glucofed_client.training.steps import contribution


def answer(
    request: Request, arrays: Arrays, model: Forecaster, attachments: Attachments, site: SiteFolder, policy: Policy
) -> Sum:
    masks = Masks(site, request.run)
    if isinstance(request, Unmask):
        return masks.open_shares(request, arrays)
    if isinstance(request, Deliver):
        receive(request, model, site, policy)
        return Sum()
    site.ledger.check_run(request.run, request.noise, policy)
    # With noise, a patient who has failed still counts. Crafted weights can steer who fails, and a refusal is exact.
    patients = [
        patient
        for patient in snapshot(site, request.run, policy).patients()
        if patient.name not in policy.excluded_patients and (request.noise or patient.left_out_reason() is None)
    ]
    policy.check_patients(len(patients))
    if isinstance(request, Keys):
        return masks.advert()

    def exact() -> Sum:
        total = add_up(_contributions(request, model, attachments, patients))
        policy.check_patients(total.patients)
        return replace(total, arrays={name: np.asarray(array, np.float64) for name, array in total.arrays.items()})

    if request.masking is None:
        policy.check_peers([])
        reply = exact()
    else:
        attempt = masks.begin(request, arrays, policy)
        reply = attempt.masked(exact() if request.noise is None else noised_sum(request, attempt, exact, site, policy))
    site.ledger.charge(request.run, title(request), request.noise)
    return reply


def _contributions(
    request: AggregateRequest, model: Forecaster, attachments: Attachments, patients: list[PatientFolder]
) -> Iterator[Sum]:
    """A patient who cannot contribute is left out of the run, or with noise gives zeros. The reason stays here."""
    for folder in patients:
        if folder.left_out_reason() is None:
            try:
                yield _contribution(request, model, attachments, folder)
                continue
            except Exception as error:
                # With noise, any error that weights could cause must go unseen. They cannot cause one of the disk.
                if not isinstance(error, GlucofedError) and (request.noise is None or isinstance(error, OSError)):
                    raise
                folder.leave_out(str(error))
        if request.noise is not None:
            zeros: Arrays = {name: np.zeros(bound.centre.shape) for name, bound in bounds(request, model).items()}
            yield Sum(zeros, patients=1, synthetic_patients=int(folder.load_timeline().synthetic))


def _contribution(request: AggregateRequest, model: Forecaster, attachments: Attachments, folder: PatientFolder) -> Sum:
    with cached_patient(folder) as patient, np.errstate(all="ignore"):
        arrays = contribution(request, model, patient, attachments)
        arrays = arrays if request.noise is None else noise.bounded(arrays, bounds(request, model))
    if not all_finite(arrays):
        raise GlucofedError(
            f"the {request.step} step of {model.name} gave NaN or infinite values. "
            "Check this patient's records, or lower the learning rate."
        )
    return Sum(arrays, patients=1, synthetic_patients=int(patient.split.test.timeline.synthetic))
