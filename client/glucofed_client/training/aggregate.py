"""The only place where a site builds the sum that it sends: it clips each contribution, then adds noise and masks."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from glucofed.errors import GlucofedError
from glucofed.models.base import Forecaster
from glucofed.privacy import noise
from glucofed.privacy.sums import Sum, add_up
from glucofed.protocol.faults import Fault, RefusalError
from glucofed.protocol.requests.base import AggregateRequest, Request
from glucofed.protocol.requests.delivery import Deliver
from glucofed.protocol.requests.masking import Count, Floor, Keys, Unmask
from glucofed.protocol.requests.scoring import Evaluate, Score
from glucofed.protocol.requests.tables import ByGroup, Census, Conclude, Describe, Tabulate, Terms
from glucofed.records.digest import digest_terms
from glucofed.utils.arrays import Arrays, Mask, all_finite
from glucofed_client.policy import Policy
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.storage.store import PatientFolder
from glucofed_client.training.delivery import receive
from glucofed_client.training.groups import Placement, check_terms, terms
from glucofed_client.training.keeping import conclude, keep_result, score_site
from glucofed_client.training.masks import Attempt, Masks
from glucofed_client.training.noised_sum import noised_sum
from glucofed_client.training.patient import cached_patient
from glucofed_client.training.sitting_out import begin_remembering, digests, remember, taking_part, tell_who_sits_out
from glucofed_client.training.snapshot import left_out_counts, snapshot
from glucofed_client.training.steps import contribution


def answer(
    request: Request, arrays: Arrays, model: Forecaster, attachment: Any, site: SiteFolder, policy: Policy
) -> Sum:
    match request:
        case Unmask():
            return Masks(site, request.run).open_shares(request, arrays)
        case Deliver():
            receive(request, model, site, policy)
        case Conclude():
            conclude(request, site)
        case Score():
            score_site(request, model, site, policy)
        case Keys() | Terms() | Floor() | AggregateRequest():
            return _about_patients(request, arrays, model, attachment, site, policy)
    return Sum()


def _about_patients(
    request: Keys | Terms | Floor | AggregateRequest,
    arrays: Arrays,
    model: Forecaster,
    attachment: Any,
    site: SiteFolder,
    policy: Policy,
) -> Sum:
    masks, noise_asked = Masks(site, request.run), None if isinstance(request, Floor) else request.noise
    site.ledger.check_run(request.run, noise_asked, policy)
    begin_remembering(site, policy.min_patients)
    # With noise, a patient who has failed still counts. Crafted weights can steer who fails, and a refusal is exact.
    patients = [
        patient
        for patient in snapshot(site, request.run, policy).patients()
        if patient.name not in policy.excluded_patients and (noise_asked or patient.left_out_reason() is None)
    ]
    policy.check_patients(len(patients))
    if isinstance(request, Keys):
        return masks.advert()
    if isinstance(request, Terms):
        return terms(request, patients, site, policy)
    if isinstance(request, Floor):
        other_counts = masks.open_counts(arrays)
        policy.check_total(len(_safe_to_sum(patients, site, policy)), other_counts)
        return Sum()

    def add(members: list[PatientFolder]) -> Sum:
        given = _groups_of(request, members, arrays, site) if isinstance(request, Tabulate) else attachment
        total = add_up(_contributions(request, model, given, members))
        own = total.arrays | ({} if request.noise else _site_totals(request, members, site, policy))
        return replace(total, arrays={name: np.asarray(array, np.float64) for name, array in own.items()})

    if request.masking is None:
        policy.check_peers([], has_noise=False)
        reply = _exact_sum(request, patients, add, [], site, policy)
    else:
        if isinstance(request, ByGroup):
            check_terms(request, site, policy)
        attempt = masks.begin(request, arrays, policy)
        if request.noise is not None:
            reply = attempt.masked(noised_sum(request, attempt, lambda: add(patients), site, policy))
        elif isinstance(request, Count):
            return _sealed_count(attempt, len(patients), len(taking_part(site, patients, policy.min_patients)))
        elif isinstance(request, Census):
            counts = Placement(request, _safe_to_sum(patients, site, policy), site).counts
            return Sum(dict(zip(("census", "census_keys"), attempt.member.seal_census(counts), strict=True)))
        else:
            reply = attempt.masked(_exact_sum(request, patients, add, attempt.other_counts, site, policy))
    site.ledger.charge(request.run, request.title, request.noise)
    if isinstance(request, Evaluate):
        keep_result(request, patients, site)
    return reply


def _groups_of(
    request: Tabulate, members: list[PatientFolder], arrays: Arrays, site: SiteFolder
) -> dict[PatientFolder, Mask]:
    """Noise protects a group of any size. Without it, a patient counts only in the groups that may be shown."""
    placement = Placement(request, members, site)
    is_member = placement.is_member
    if request.noise is None:
        is_member = is_member & placement.shown(Masks(site, request.run).open_census(request, arrays, placement.counts))
    return dict(zip(members, is_member, strict=True))


def _site_totals(request: AggregateRequest, members: list[PatientFolder], site: SiteFolder, policy: Policy) -> Arrays:
    """The parts of a sum without noise that no patient can work out alone."""
    totals: Arrays = {}
    if isinstance(request, Evaluate | Describe):
        secret = site.key_file.read_text() if site.key_file.exists() else ""
        totals["digest"] = np.sum([digest_terms(digests(patient).records, secret) for patient in members], axis=0)
    if isinstance(request, Describe):
        totals["left_out"] = np.array(list(left_out_counts(site.store(request.run), len(members), policy).values()))
    return totals


def _sealed_count(attempt: Attempt, usable: int, count: int) -> Sum:
    """It says nothing of anybody's records, so it is neither remembered nor charged."""
    masked = attempt.masked(Sum({"patients": np.array(float(count))}, patients=usable))
    return Sum(masked.arrays | {"counts": attempt.member.seal_count(count)})


def _exact_sum(
    request: AggregateRequest,
    patients: list[PatientFolder],
    add: Callable[[list[PatientFolder]], Sum],
    other_counts: list[int],
    site: SiteFolder,
    policy: Policy,
) -> Sum:
    """A patient who fails changes the set, so it is chosen again."""
    while True:
        members = _safe_to_sum(patients, site, policy)
        if request.sends_weights:
            policy.check_total(len(members), other_counts)
        total = add(members)
        if total.patients == len(members):
            remember(site, members, policy.min_patients)
            tell_who_sits_out(request.run, tuple(sorted(patient.name for patient in {*patients} - {*members})))
            return total
        patients = [patient for patient in patients if patient.left_out_reason() is None]
        policy.check_patients(len(patients))


def _safe_to_sum(patients: list[PatientFolder], site: SiteFolder, policy: Policy) -> list[PatientFolder]:
    members = taking_part(site, patients, policy.min_patients)
    if len(members) < policy.min_patients:
        cause = "no set of its patients equals an earlier one, or differs from each in min_patients people."
        raise RefusalError(Fault.TOO_SIMILAR, cause)
    return members


def _contributions(
    request: AggregateRequest, model: Forecaster, attachment: Any, patients: list[PatientFolder]
) -> Iterator[Sum]:
    """A patient who cannot contribute is left out of the run, or with noise gives zeros. The reason stays here."""
    for folder in patients:
        if folder.left_out_reason() is None:
            try:
                yield _contribution(request, model, attachment, folder)
                continue
            except Exception as error:
                # With noise, any error that weights could cause must go unseen. They cannot cause one of the disk.
                if not isinstance(error, GlucofedError) and (request.noise is None or isinstance(error, OSError)):
                    raise
                folder.leave_out(str(error))
        if request.noise is not None:
            zeros: Arrays = {name: np.zeros(bound.centre.shape) for name, bound in request.bounds(model).items()}
            yield Sum(zeros, patients=1, synthetic_patients=int(folder.load_timeline().synthetic))


def _contribution(request: AggregateRequest, model: Forecaster, attachment: Any, folder: PatientFolder) -> Sum:
    with cached_patient(folder) as patient, np.errstate(all="ignore"):
        arrays = contribution(request, model, patient, attachment)
        arrays = arrays if request.noise is None else noise.bounded(arrays, request.bounds(model))
    if not all_finite(arrays):
        raise GlucofedError(
            f"the {request.step} step of {model.name} gave NaN or infinite values. "
            "Check this patient's records, or lower the learning rate."
        )
    return Sum(arrays, patients=1, synthetic_patients=int(patient.timeline.synthetic))
