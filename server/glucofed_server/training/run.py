"""A run from top to bottom: fit, personalise, evaluate, promote. A validation only evaluates."""

from dataclasses import replace
from importlib.metadata import version
from typing import Any

from glucofed.metrics import Metrics
from glucofed.models.base import Forecaster
from glucofed.models.storage import save_model
from glucofed_server.exchange.replies import ExchangeResult
from glucofed_server.training.by_group import by_group, score_held_out, warn_of_held_out
from glucofed_server.training.evaluate import evaluate, personalize
from glucofed_server.training.fit import counted, fit
from glucofed_server.training.promote import deliver, participation, promotion_of
from glucofed_server.training.start import LatestModel
from glucofed_server.training.state import Run


def execute(run: Run, latest: LatestModel | None, is_deployed: bool) -> None:
    """Write model/, checkpoints/ and metrics.json in the run's folder."""
    if is_deployed:
        warn_of_held_out(run)
    model = personalize(run, fit(run))
    scores = _scores(run, model, is_deployed)
    promotion = promotion_of(run, model, latest) if is_deployed else None

    model = replace(model, provenance=run.start.provenance(run.id, run.mechanism.spent()))
    save_model(model, run.folder / "model", overwrite=True)
    everyone = run.federation.among([*run.federation.sites, *run.config.hold_out])
    sites = participation(run, deliver(model, run.id, run.config.seed, everyone)) if is_deployed else {}
    run.start.trained_on.plus(sites=run.answered).write(run.folder)
    _write_metrics(run, model, **scores, promotion=promotion, sites=sites)


def validate(run: Run) -> None:
    """Write model/, which is the model as it was given, and metrics.json."""
    warn_of_held_out(run)
    model = counted(run, run.start.model)
    scores = _scores(run, model, is_deployed=True)
    save_model(run.start.model, run.folder / "model", overwrite=True)
    run.start.trained_on.write(run.folder)
    _write_metrics(run, model, **scores, is_validation=True, sites=participation(run, ExchangeResult.of({})))


def _scores(run: Run, model: Forecaster, is_deployed: bool) -> dict[str, Any]:
    """A simulation makes its groups itself, from what its sites keep."""
    scores = evaluate(run, model)
    evaluated, held_out = run.results[-1].answered, score_held_out(run, model)
    return scores | (by_group(run, model, evaluated, scores["patients"], held_out).fields() if is_deployed else {})


def _write_metrics(run: Run, model: Forecaster, **fields: Any) -> None:
    Metrics(
        version=version("glucofed"),
        model=model.name,
        federated=model.federates,
        synthetic=model.synthetic or any(result.total.synthetic_patients for result in run.results),
        start=run.start.source,
        held_out=list(run.config.hold_out),
        seen_by_start=run.start.seen_before(run.answered, fields.get("seen_by_starter")),
        learning_curves=run.curves,
        choices=run.choices,
        fell_back_to_global=run.fell_back,
        privacy=run.mechanism.spent(),
        **fields,
    ).write(run.folder)
