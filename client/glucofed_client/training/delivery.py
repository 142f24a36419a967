"""A delivered model is a candidate. The site scores it, and its policy decides. Nothing of this is sent back."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np

from glucofed.errors import GlucofedError
from glucofed.models.base import Forecaster
from glucofed.models.provenance import Privacy, Provenance
from glucofed.models.storage import MANIFEST, load_model, starter_model
from glucofed.personalization.adapt import adapt, inheriting
from glucofed.protocol.requests.delivery import Deliver
from glucofed.utils.progress import LOGGER
from glucofed_client.adoption.comparison import (
    ModelComparison,
    Trial,
    for_each_patient,
    for_new_patients,
    run_trial,
    unseen_windows,
)
from glucofed_client.adoption.history import ModelHistory, Version, changing_models
from glucofed_client.policy import Policy
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.storage.store import PatientFolder
from glucofed_client.training.patient import Patient, cached_patient
from glucofed_client.training.snapshot import LOCK_WAIT_S, delivery_snapshot


def receive(request: Deliver, model: Forecaster, site: SiteFolder, policy: Policy) -> None:
    model = replace(model, synthetic=request.synthetic, provenance=request.provenance)
    with delivery_snapshot(site, request.run, policy) as store, changing_models(site, LOCK_WAIT_S):
        delivery = _Delivery(site, policy, model, request.seed, datetime.now(UTC))
        for folder in store.patients():
            if folder.name not in policy.excluded_patients and folder.left_out_reason() is None:
                with _unseen_by_coordinator(folder.name), cached_patient(folder) as patient:
                    delivery.try_on(patient)
        delivery.offer_personal()
        delivery.offer_global()
        delivery.adopt(request.run)


@dataclass(frozen=True)
class _Offer:
    history: ModelHistory
    version: Version
    is_wanted: bool


@dataclass(frozen=True)
class _Tried:
    """The candidate itself waits in the patient's folder, so that a large site need not hold them all."""

    folder: PatientFolder
    learnt_until_s: int
    trial: Trial | None


class _Delivery:
    def __init__(self, site: SiteFolder, policy: Policy, model: Forecaster, seed: int, time: datetime) -> None:
        self._site, self._policy, self._model, self._seed, self._time = site, policy, model, seed, time
        self._offers: list[_Offer] = []
        self._tried: list[_Tried] = []
        self._of_global: list[Trial | None] = []
        self._global = ModelHistory(site, None)
        self._global.keep_in_use()
        # What a patient without a model of their own is served.
        in_use = _opened(self._global)
        self._default = in_use if in_use and in_use.federates else _starter_copy(time)
        if in_use is None:
            self._global.adopt(self._global.add(self._default, time), time, "default")

    def try_on(self, patient: Patient) -> None:
        history = ModelHistory(self._site, patient.folder.name)
        in_use, learnt_until_s = history.keep_in_use(), int(patient.split.test.origin_s[0]) - 1
        if (incumbent := _opened(history)) is None:
            incumbent = self._first_model(patient)
            in_use = history.add(incumbent, self._time, learnt_until_s=learnt_until_s)
            history.adopt(in_use, self._time, "default")
        windows = unseen_windows(patient.split.test, in_use.learnt_until_s if in_use else None)
        if windows is not None:
            self._of_global.append(run_trial(self._model, self._default, windows))
        candidate = patient.personal(self._model, self._seed)
        trial = None if windows is None else run_trial(candidate, incumbent, windows)
        self._tried.append(_Tried(patient.folder, learnt_until_s, trial))

    def offer_personal(self) -> None:
        """Each verdict draws on all the patients, so this follows the last `try_on`."""
        comparisons = iter(for_each_patient([tried.trial for tried in self._tried if tried.trial]))
        for tried in self._tried:
            history = ModelHistory(self._site, tried.folder.name)
            comparison = next(comparisons) if tried.trial else None
            with _unseen_by_coordinator(tried.folder.name):
                candidate = load_model(tried.folder.personal_folder(self._model, self._seed))
                self._offer(history, inheriting(candidate, self._model), comparison, tried.learnt_until_s)

    def offer_global(self) -> None:
        """A model that fails for one patient is unfit for new ones."""
        trials = [trial for trial in self._of_global if trial is not None]
        is_whole = len(trials) == len(self._of_global)
        self._offer(self._global, self._model, for_new_patients(trials) if is_whole else None, None)

    def adopt(self, run: str) -> None:
        wanted = [offer for offer in self._offers if offer.is_wanted]
        offered, adopted = (sum(offer.history != self._global for offer in each) for each in (self._offers, wanted))
        has_global = len(wanted) > adopted
        self._site.audit.record(
            "delivery",
            run=self._model.provenance.run if self._model.provenance else run,
            policy=self._policy.adopt,
            candidates=offered,
            personal_models=adopted,
            global_model=has_global,
        )
        for offer in wanted:
            with _unseen_by_coordinator(offer.history.patient or "new patients"):
                offer.history.adopt(
                    offer.version, self._time, "policy" if self._policy.adopt == "always" else "comparison"
                )
        LOGGER.info(
            "The delivered %s model is adopted for %d of %d patients, and %s. `glucofed site models` says why.",
            *(self._model.name, adopted, offered, "for new patients" if has_global else "not for new patients"),
        )

    def _first_model(self, patient: Patient) -> Forecaster:
        """With `better`, a candidate has to beat what the patient would have without it, and that is personalised."""
        if self._policy.adopt != "better":
            return self._default
        is_delivered_again = self._model.provenance is not None and self._model.provenance == self._default.provenance
        default = _starter_copy(self._time) if is_delivered_again else self._default
        return inheriting(adapt(default, patient.split.training_data, self._seed).model, default)

    def _offer(
        self, history: ModelHistory, model: Forecaster, comparison: ModelComparison | None, learnt_until_s: int | None
    ) -> None:
        """Delivering a run's model again neither undoes a rollback, nor adds a version where nothing has changed."""
        again = [each for each in history.read().candidates if model.provenance and each.provenance == model.provenance]
        if any(each.was_rolled_back for each in again):
            return
        if (in_use := history.keep_in_use()) in again and in_use.learnt_until_s == learnt_until_s:
            return
        version = history.add(
            model, self._time, is_delivered=True, comparison=comparison, learnt_until_s=learnt_until_s
        )
        is_better = comparison is not None and comparison.verdict == "better"
        self._offers.append(
            _Offer(history, version, {"better": is_better, "always": True}.get(self._policy.adopt, False))
        )


@contextmanager
def _unseen_by_coordinator(name: str) -> Iterator[None]:
    """Crafted weights can steer for whom a model fails, so no such failure may change the answer."""
    try:
        with np.errstate(all="ignore"):
            yield
    except OSError:
        raise
    except Exception as error:
        LOGGER.warning("The delivered model is not used for %s: %s", name, error)


def _opened(history: ModelHistory) -> Forecaster | None:
    """A model that cannot be opened is in no use. It stays in the history."""
    if not (history.in_use_folder / MANIFEST).is_file():
        return None
    try:
        return load_model(history.in_use_folder)
    except GlucofedError as error:
        LOGGER.warning("%s", error)
        return None


def _starter_copy(time: datetime) -> Forecaster:
    provenance = Provenance(run=None, created=time, start="starter", privacy=Privacy(mode="none"))
    return replace(starter_model(), provenance=provenance)
