"""What one patient computes for each request."""

from dataclasses import replace

import numpy as np
import pandas as pd

from glucofed.evaluation.alerts import alert_totals
from glucofed.evaluation.predictions import predictions_table, write_predictions
from glucofed.evaluation.risks import risk_totals
from glucofed.evaluation.scores import score_totals, scored_models
from glucofed.models.accuracy import scored_rmse
from glucofed.models.base import Forecaster, StatisticsForecaster, UpdateForecaster
from glucofed.models.calibration import error_histogram, scored_tails
from glucofed.models.personal import local_model
from glucofed.models.prediction import predict
from glucofed.models.spec import ModelSpec
from glucofed.privacy.noise import clipped
from glucofed.protocol.requests import AggregateRequest, Count, Evaluate, Personalize, Statistics, Train
from glucofed.utils.arrays import Arrays, nest, to_safetensors
from glucofed.utils.files import write_bytes
from glucofed.utils.seeds import derive_seed
from glucofed_client.training.patient import Patient


def contribution(request: AggregateRequest, model: Forecaster, patient: Patient) -> Arrays:
    match request, model:
        case Count(), _:
            return {"patients": np.ones(())}
        case Statistics(), StatisticsForecaster() as solvable:
            statistics = solvable.statistics if request.noise is None else solvable.private_statistics
            return statistics(patient.split.training_data, patient.personal_members(model, request.seed))
        case Train() as train, UpdateForecaster() as trainable:
            return _train(train, trainable, patient)
        case Personalize() as personalize, _:
            return _personalize(personalize, model, patient)
        case Evaluate() as evaluate, _:
            return _evaluate(evaluate, model, patient)
    raise TypeError(f"The model '{model.name}' has no step '{request.step}'.")


def _train(request: Train, model: UpdateForecaster, patient: Patient) -> Arrays:
    windows = patient.split.training_data.train
    model = replace(model, members=patient.personal_members(model, request.seed))
    seed = derive_seed(request.seed, "train", model.name, request.round, patient.folder.name)
    trained = model.train_round(windows, seed, request.round / request.rounds, request.proximal_mu)
    change = {name: trained.parameters[name] - start for name, start in model.parameters.items()}
    arrays = nest({"change": clipped(change, request.clip_norm) if request.clip_norm else change})
    return arrays if request.noise else arrays | {"probe_rmse": scored_rmse(model, patient.validation_sample)}


def _personalize(request: Personalize, model: Forecaster, patient: Patient) -> Arrays:
    personal = patient.personalize(model, request.seed)
    histogram = error_histogram(model, patient.split.training_data.validation)
    if request.noise:
        return {"error_tails": scored_tails(model, histogram)}
    return {
        "error_histogram": histogram,
        "probe_rmse": scored_rmse(model, patient.validation_sample),
        "fell_back": np.array(float(personal.fell_back)),
    }


def _evaluate(request: Evaluate, model: Forecaster, patient: Patient) -> Arrays:
    seed = derive_seed(request.seed, "alone", patient.folder.name)
    baselines = (ModelSpec(name="persistence"), request.baseline)
    compared = [local_model(spec.untrained(seed), patient.split.training_data, seed) for spec in baselines]
    for shared in model.family():
        compared += [shared, patient.personal(shared, request.seed)]
    predictions = [predict(each, patient.split.test) for each in compared]
    table, personal = pd.concat(map(predictions_table, predictions), ignore_index=True), predictions[-1]
    totals = score_totals(table, scored_models(model)) | alert_totals(personal) | risk_totals(personal)
    write_predictions([table], patient.folder.predictions_file)
    write_bytes(patient.folder.totals_file, to_safetensors(totals))
    return totals
