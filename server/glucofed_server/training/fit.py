"""Fitting the global model: from summed statistics, in rounds, or with noise by steps on its head."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from glucofed.errors import RunFailedError
from glucofed.models.base import Forecaster, LinearHead, StatisticsForecaster, UpdateForecaster
from glucofed.models.networks.head_forecaster import HeadForecaster
from glucofed.privacy.sums import Sum
from glucofed.protocol.requests.fitting import CLIP_NORM_RANGE, Statistics, Train, Validate
from glucofed.protocol.requests.masking import Count
from glucofed.strategies.base import Server, like_weights
from glucofed.strategies.by_site import site_updates
from glucofed.utils.progress import report_progress
from glucofed.utils.seeds import derive_seed
from glucofed_server.exchange.federation import Sample
from glucofed_server.training.evaluate import personalize
from glucofed_server.training.head_step import step_head
from glucofed_server.training.selection import VALIDATE_EVERY_ROUNDS, Selection
from glucofed_server.training.state import Run

# With noise, the clip norm is about half the length of a patient's first update, or less if the noise would swamp it.
MAX_CLIP_NORM = 2.0
TOLERATED_NOISE = 0.03
# For a run that version 0.2.0 began, whose journal may hold the validation of two heads.
EARLIER_HEAD_RIDGES = (4000.0, 2000.0)


def fit(run: Run) -> Forecaster:
    """The model is also left in checkpoints/."""
    return _fit_with_members(run, counted(run, run.start.model))


def counted(run: Run, model: Forecaster) -> Forecaster:
    """With noise, every mean needs the number of patients."""
    if not run.mechanism.affords(model, "count"):
        return model
    count = run.ask_all("Counting patients", run.request(Count, model), model)
    return replace(model, synthetic=model.synthetic or count.total.synthetic_patients > 0)


def _fit_with_members(run: Run, model: Forecaster) -> Forecaster:
    model = replace(model, members=tuple(personalize(run, _fit_with_members(run, member)) for member in model.members))
    try:
        if isinstance(model, LinearHead) and run.mechanism.affords(model, "gradient"):
            return step_head(run, model)
        if isinstance(model, UpdateForecaster):
            return _train(run, model)
        if isinstance(model, StatisticsForecaster) and run.mechanism.affords(model, "statistics"):
            return _solve(run, model)
    except np.linalg.LinAlgError:
        raise RunFailedError(f"The sites' sums give no {model.name} model: one of them is faulty.") from None
    return run.checkpoint(model)


def _solve(run: Run, model: StatisticsForecaster) -> Forecaster:
    request = run.request(Statistics, model)
    received = run.ask_all(f"Fitting {model.name}", request, model)
    if received.noise:
        return run.checkpoint(model.solve_private(received.estimates(request.bounds(model))), received.total)
    return run.checkpoint(model.solve(received.total.arrays), received.total)


def _train(run: Run, model: UpdateForecaster) -> Forecaster:
    """The head comes first, since its one exchange gives most of the gain. Rounds follow for as long as they pay."""
    config = run.config
    if not (config.patience_rounds and config.strategy.trains_all_weights and run.mechanism.affords(model, "validate")):
        return _rounds(run, model, None)
    selection = Selection(model, model.name in run.start.warm, partial(_validate, run))
    is_head_first = selection.is_warm and bool(config.head_ridges)
    if is_head_first:
        _try_heads(run, selection, number=0)
    trained = _rounds(run, cast(UpdateForecaster, selection.best), selection)
    if selection.choice.chosen_round or not is_head_first:
        _try_heads(run, selection, number=selection.choice.rounds_trained + 1)
    run.choices[model.name] = selection.choice
    return run.checkpoint(replace(selection.best, synthetic=trained.synthetic or selection.best.synthetic))


def _try_heads(run: Run, selection: Selection, number: int) -> None:
    """A faulty site's statistics cannot be clipped or outvoted, so a run with such defences fits no head."""
    config, model = run.config, selection.best
    if isinstance(model, HeadForecaster) and config.global_head and not config.has_defence:
        request = run.request(Statistics, model, is_before_rounds=not number)
        total = run.ask_all(f"Fitting the head of {model.name}", request, model).total
        ridges = sorted(config.head_ridges or EARLIER_HEAD_RIDGES, reverse=True)
        selection.consider_heads(number, [model.with_head(total.arrays, ridge) for ridge in ridges])
        selection.best = run.checkpoint(selection.best, total)


def _rounds(run: Run, start: UpdateForecaster, selection: Selection | None) -> UpdateForecaster:
    config, stage, server, model = run.config, f"Training {start.name}", Server(), start
    # Training does not stop early before every site has had its turn, unless all have taught the head.
    turns = _training_sample(run, 0).turns_for_all(len(run.federation.sites), run.federation.quorum)
    fewest = 0 if selection and selection.choice.has_global_head else turns
    report_progress(stage, 0, config.rounds)
    for done in range(1, config.rounds + 1):
        model, total = _train_round(run, model, done - 1, server)
        rmse_mg_dl = run.extend_curve(model, done - 1, total)
        if selection and (done % VALIDATE_EVERY_ROUNDS == 0 or done == config.rounds):
            validated = selection.consider_round(done, start, model)
            is_spent = selection.rounds_without_gain >= (config.patience_rounds or 0) and done >= fewest
            if is_spent or done == config.rounds:
                report_progress(stage, done, done, rmse_mg_dl=run.extend_curve(model, done, validated))
                break
        report_progress(stage, done, config.rounds, rmse_mg_dl=rmse_mg_dl)
    return model


def _train_round(run: Run, model: UpdateForecaster, number: int, server: Server) -> tuple[UpdateForecaster, Sum]:
    config, strategy = run.config, run.config.strategy
    rate_share = config.warm_rate_share if model.name in run.start.warm else 1.0
    request = run.request(
        Train,
        model,
        round=number,
        rounds=config.rounds,
        rate_share=rate_share,
        clip_norm=_clip_norm(run, model, number, rate_share),
        strategy=strategy.model_dump(mode="json") if strategy.has_client_part else None,
    )
    aggregate = partial(strategy.aggregate, clip_norm=request.clip_norm if config.has_defence else None)
    sample = _training_sample(run, number)
    received = run.ask(request, model, Train.attach(server.broadcast), sample, aggregate, times=config.rounds)
    total = received.total
    if received.noise:
        patients = round(received.noise.patients)
        sums = {name: change.mean * patients for name, change in received.estimates(request.bounds(model)).items()}
        total = Sum(sums, patients, total.synthetic_patients)
    # A sample may hold only patients who were left out.
    if not total.patients:
        return model, total
    server.weights, server.round = deepcopy(model.parameters), number + 1
    server.mean_change, server.updates = total.mean("change"), site_updates(total)
    server.participation = min(received.sites / len(run.federation.sites), 1.0)
    server.rate_sum = model.rate_sum(request.present_rate_share)
    weights = like_weights(strategy.server_update(server), model.parameters, f"The server's part of {strategy.name}")
    return run.checkpoint(model.with_parameters(weights), total), total


def _clip_norm(run: Run, model: UpdateForecaster, number: int, rate_share: float) -> float | None:
    config, noise = run.config, run.mechanism.expected_noise(model, "train")
    if noise and config.given_clip_norm is None:
        first = min(MAX_CLIP_NORM, TOLERATED_NOISE * noise.patients / noise.multiplier / config.rounds) * rate_share
        # The learning rate falls over the rounds, and the updates with it.
        return first * (1 - number / config.rounds)
    if config.clip_norm == "auto":
        return float(np.clip(model.longest_update(rate_share), *CLIP_NORM_RANGE))
    return config.given_clip_norm


def _training_sample(run: Run, number: int) -> Sample:
    config = run.config
    return Sample(config.strategy.fraction_train, derive_seed(config.seed, "sample"), config.max_train_nodes, number)


def _validate(run: Run, number: int, model: Forecaster, candidates: Sequence[Forecaster]) -> Sum:
    config, request = run.config, run.request(Validate, model, number=number, candidates=len(candidates))
    sample = Sample(seed=derive_seed(config.seed, "validate", number), at_most=config.max_train_nodes)
    return run.ask(request, model, Validate.attach(candidates), sample, config.strategy.aggregate_validation).total
