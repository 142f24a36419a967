"""Trying the fitted model on each patient: personalising it, which also calibrates it, and then scoring it."""

from dataclasses import replace
from typing import Any

import numpy as np

from glucofed.evaluation.alone import Alone, alone_kind
from glucofed.evaluation.nights import night_calibration
from glucofed.evaluation.noised import clip_widening, noised_gain, noised_scores, rmse_table, usual_rmse
from glucofed.evaluation.scores import mean_scores
from glucofed.metrics import further_figures
from glucofed.models.base import Forecaster
from glucofed.models.bound import Bound
from glucofed.models.calibration import calibrated, with_scored_tails
from glucofed.protocol.requests.scoring import Evaluate, Extras, Personalize
from glucofed.records.digest import summed_digest
from glucofed_server.training.state import Run


def personalize(run: Run, model: Forecaster) -> Forecaster:
    """The personal models stay at the sites. This gives the global one, with its uncertainty calibrated."""
    request = run.request(Personalize, model)
    received = run.ask_all(f"Personalising {model.name}", request, model)
    total = received.total
    if received.noise:
        run.fell_back[model.name] = None
        tails = received.estimates(request.bounds(model))["error_tails"].shrunk()
        return run.checkpoint(with_scored_tails(model, tails), total)
    run.fell_back[model.name] = round(float(total.arrays["fell_back"]))
    if model.name in run.curves and model.name not in run.choices:
        run.extend_curve(model, run.config.rounds, total)
    model = replace(model, night_calibration=night_calibration(total.arrays))
    return run.checkpoint(calibrated(model, total.arrays["error_histogram"]), total)


def evaluate(run: Run, model: Forecaster) -> dict[str, Any]:
    """The fields of `Metrics` that the test parts give."""
    config, expected = run.config, run.mechanism.expected_noise(model, "evaluate")
    widening = clip_widening(expected.patients, expected.sd) if expected else 1.0
    alone = _alone(run, model)
    request = run.request(Evaluate, model, baseline=config.baseline, extras=extras_of(run, model), widening=widening)
    received, scored = run.ask_all("Evaluating", request, model), request.scored(model)
    total, noise, gain = received.total, received.noise, None
    if noise is None:
        scores = mean_scores(total.arrays, total.patients, scored)
        # Version 0.2.0 or before has journalled no digest.
        digest = summed_digest(total.arrays["digest"]) if "digest" in total.arrays else None
        further = further_figures(total.arrays, total.patients, scored, alone)
        return {"scores": scores, "alone": alone, "data_sha256": digest, **further}
    if "rmse" in total.arrays:
        # Version 0.2.0 or before has journalled the plain scores.
        plain = received.estimates({"rmse": Bound.around(usual_rmse(scored))})["rmse"]
        table = plain.mean, np.asarray(plain.noise_sd)
    else:
        estimates = received.estimates(request.bounds(model))
        if "gain_terms" in estimates:
            gain = noised_gain(estimates["gain_terms"], widening, noise.patients, noise.count_sd)
        table = rmse_table(estimates, scored, gain, noise.count_sd / noise.patients)
    return {
        "patients": round(noise.patients),
        "scores": noised_scores(*table, scored),
        "gain_over_staying_out": [gain] if gain else [],
        "alone": alone,
        "gain_over_alone": [gain] if gain and alone == "staying_out" else [],
    }


def extras_of(run: Run, model: Forecaster) -> Extras:
    return run.config.evaluate.model_copy(update={"alone": _alone(run, model) in ("starter", "own_data")})


def _alone(run: Run, model: Forecaster) -> Alone | None:
    is_asked = run.config.evaluate.staying_out and run.config.evaluate.alone and model.federates
    return alone_kind(model, has_noise=run.config.privacy.mode == "dp") if is_asked else None
