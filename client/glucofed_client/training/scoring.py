"""Scoring a model on a patient's test part."""

import pyarrow as pa

from glucofed.errors import GlucofedError
from glucofed.evaluation.alerts import alert_totals
from glucofed.evaluation.alone import model_alone
from glucofed.evaluation.dose_response import response_totals
from glucofed.evaluation.gain import alone_gain_totals, gain_totals
from glucofed.evaluation.nights import night_totals
from glucofed.evaluation.predictions import arrow_table, write_predictions
from glucofed.evaluation.risks import risk_totals
from glucofed.evaluation.scores import ALONE, STAYING_OUT, score_totals
from glucofed.evaluation.subgroups import subgroup_totals
from glucofed.groups.performance import performance
from glucofed.models.base import Forecaster
from glucofed.models.prediction import predict
from glucofed.models.spec import ModelSpec
from glucofed.models.storage import starter_model
from glucofed.models.trained_on import starter_trained_on
from glucofed.personalization.adapt import adapt, local_model
from glucofed.protocol.faults import Fault, RefusalError
from glucofed.protocol.requests.scoring import Scoring
from glucofed.utils.arrays import Arrays, Floats, all_finite, from_safetensors, to_safetensors
from glucofed.utils.files import write_bytes
from glucofed.utils.seeds import derive_seed
from glucofed_client.storage.store import PatientFolder
from glucofed_client.training.patient import Patient


def score_patient(request: Scoring, model: Forecaster, patient: Patient) -> Arrays:
    """The patient's totals. They and the forecasts are also left in the patient's folder."""
    seed = derive_seed(request.seed, "alone", patient.folder.name)
    baselines = (ModelSpec(name="persistence"), request.baseline)
    compared = [local_model(spec.untrained(seed), patient.split.training_data, seed) for spec in baselines]
    for shared in model.family():
        compared += [shared, patient.personal(shared, request.seed)]
    test, scored = patient.split.test, request.scored(model)
    predictions = [predict(each, test) for each in compared]
    if request.extras.staying_out:
        staying_out = adapt(starter_model(), patient.split.training_data, request.seed).model
        predictions.insert(scored.index(STAYING_OUT), predict(staying_out, test))
    if request.extras.alone:
        alone = model_alone(request.model.untrained(request.seed), patient.split.training_data, request.seed)
        predictions.insert(scored.index(ALONE), predict(alone, test))
    totals = score_totals(predictions, scored) | alert_totals(predictions[-1]) | risk_totals(predictions[-1])
    totals |= night_totals(test, model.night_calibration)
    totals |= subgroup_totals([each.glucose_mg_dl for each in predictions], test)
    if request.extras.staying_out:
        rmse, is_seen = totals["rmse"], starter_trained_on().includes(test.timeline)
        totals |= gain_totals(rmse[scored.index(STAYING_OUT)], rmse[-1], is_seen)
    if request.extras.alone:
        totals |= alone_gain_totals(totals["rmse"][scored.index(ALONE)], totals["rmse"][-1])
    if request.extras.dose_response:
        totals |= response_totals(compared[-2:], test)
    if not all_finite(totals):
        raise GlucofedError(f"the scores of {model.name} are NaN or infinite. Check this patient's records.")
    write_predictions([pa.concat_tables(map(arrow_table, predictions, scored))], patient.folder.predictions_file)
    write_bytes(patient.folder.totals_file, to_safetensors(totals | {"performance": performance(totals, scored)}))
    return totals


def stored_performance(patient: PatientFolder) -> Floats:
    totals = from_safetensors(patient.totals_file.read_bytes()) if patient.totals_file.exists() else {}
    if "performance" not in totals:
        raise RefusalError(Fault.BAD_REQUEST, "it asks for scores that this run has not made.")
    return totals["performance"]
