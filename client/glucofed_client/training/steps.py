"""What one patient computes for each request."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from glucofed.evaluation.nights import night_totals
from glucofed.evaluation.noised import score_terms
from glucofed.evaluation.validation import validation_totals
from glucofed.features.windows import all_windows
from glucofed.groups.characteristics import characteristics
from glucofed.groups.measures import patient_sums, patient_terms
from glucofed.models.accuracy import scored_rmse
from glucofed.models.base import Forecaster, LinearHead, StatisticsForecaster, UpdateForecaster
from glucofed.models.calibration import error_histogram, scored_tails
from glucofed.models.networks.head_forecaster import HeadForecaster
from glucofed.models.private_head import head_gradient
from glucofed.privacy.noise import clipped
from glucofed.protocol.requests.base import AggregateRequest
from glucofed.protocol.requests.fitting import Gradient, Statistics, Train, Validate
from glucofed.protocol.requests.masking import Count
from glucofed.protocol.requests.scoring import Compare, Evaluate, Personalize
from glucofed.protocol.requests.tables import Describe, Tabulate
from glucofed.strategies.base import Client, Strategy, like_weights
from glucofed.strategies.registry import strategy_of
from glucofed.utils.arrays import Arrays, Mask, nest
from glucofed.utils.seeds import derive_seed
from glucofed_client.training.patient import Patient
from glucofed_client.training.scoring import score_patient, stored_performance


def contribution(request: AggregateRequest, model: Forecaster, patient: Patient, attachment: Any) -> Arrays:
    match request, model:
        case Count(), _:
            return {"patients": np.ones(())}
        case Statistics(), StatisticsForecaster() as solvable:
            statistics = solvable.statistics if request.noise is None else solvable.private_statistics
            return statistics(patient.split.training_data, patient.personal_members(model, request.seed))
        case Statistics(), HeadForecaster() as network:
            return network.head_statistics(patient.split.training_data.train)
        case Validate() as validate, UpdateForecaster():
            return _validate(validate, model, attachment, patient)
        case Gradient(), LinearHead() as linear:
            return {"gradient": head_gradient(linear, patient.split.training_data.train, attachment)}
        case Compare(), _:
            return validation_totals(attachment, [model], patient.validation_sample)
        case Train() as train, UpdateForecaster() as trainable:
            return _train(train, trainable, patient, deepcopy(attachment))
        case Personalize() as personalize, _:
            return _personalize(personalize, model, patient)
        case Evaluate() as evaluate, _:
            return _evaluate(evaluate, model, patient)
        case Tabulate() as tabulate, _:
            return _tabulate(tabulate, patient, attachment[patient.folder])
    raise TypeError(f"The model '{model.name}' has no step '{request.step}'.")


def client_strategy(request: Train) -> Strategy:
    return strategy_of(request.strategy or {"name": "fedavg"})


def _train(request: Train, model: UpdateForecaster, patient: Patient, broadcast: Arrays) -> Arrays:
    windows = patient.split.training_data.train
    model = replace(model, members=patient.personal_members(model, request.seed))
    seed = derive_seed(request.seed, "train", model.name, request.round, patient.folder.name)
    strategy, kept = client_strategy(request), patient.folder.strategy_state(model.name)
    client = Client(
        model, windows, seed, request.present_rate_share, request.clip_norm, broadcast, *kept.read(request.round)
    )
    change = like_weights(strategy.client_update(client), model.parameters, f"The client's part of {strategy.name}")
    kept.write(request.round, client.state, client.personal)
    arrays = nest({"change": clipped(change, request.clip_norm) if request.clip_norm else change})
    return arrays if request.noise else arrays | {"probe_rmse": scored_rmse(model, patient.probe_sample)}


def _validate(request: Validate, model: Forecaster, candidates: Sequence[Forecaster], patient: Patient) -> Arrays:
    members = patient.personal_members(model, request.seed)
    model, *candidates = (replace(each, members=members) for each in (model, *candidates))
    totals = validation_totals(model, candidates, patient.validation_sample)
    return totals | {"probe_rmse": scored_rmse([model, *candidates][-1], patient.probe_sample)}


def _personalize(request: Personalize, model: Forecaster, patient: Patient) -> Arrays:
    personal = patient.personalize(model, request.seed)
    histogram = error_histogram(model, patient.split.training_data.validation)
    if request.noise:
        return {"error_tails": scored_tails(model, histogram)}
    return {
        "error_histogram": histogram,
        "probe_rmse": scored_rmse(model, patient.probe_sample),
        "fell_back": np.array(float(personal.fell_back)),
        # The night's network has not learnt from these patients, so all their nights before the test part serve.
        **night_totals(all_windows(patient.split.training_data.train.timeline), None),
    }


def _evaluate(request: Evaluate, model: Forecaster, patient: Patient) -> Arrays:
    totals = score_patient(request, model, patient)
    return score_terms(totals["rmse"], request.scored(model), request.widening) if request.noise else totals


def _tabulate(request: Tabulate, patient: Patient, is_member: Mask) -> Arrays:
    values = characteristics(patient.timeline) if isinstance(request, Describe) else stored_performance(patient.folder)
    return (patient_terms if request.noise else patient_sums)(request.measures, values, is_member)
