"""A run from top to bottom: fit, personalise, evaluate, promote."""

from dataclasses import replace

from glucofed.metrics import Metrics
from glucofed.models.storage import save_model
from glucofed_server.training.evaluate import evaluate, personalize
from glucofed_server.training.fit import fit
from glucofed_server.training.promote import deliver, participation, promotion_of
from glucofed_server.training.start import LatestModel
from glucofed_server.training.state import Run


def execute(run: Run, latest: LatestModel | None, delivers: bool) -> None:
    """Write model/, checkpoints/ and metrics.json in the run's folder."""
    model = fit(run)
    model = personalize(run, model)
    scores = evaluate(run, model)
    promotion = promotion_of(run, model, latest) if delivers else None

    privacy = run.mechanism.spent()
    model = replace(model, provenance=run.start.provenance(run.id, privacy))
    save_model(model, run.folder / "model", overwrite=True)
    sites = participation(run, deliver(model, run.id, run.config.seed, run.federation)) if delivers else {}

    answered = {site for result in run.results for site in result.answered}
    run.start.trained_on.plus(sites=answered).write(run.folder)
    Metrics(
        model=model.name,
        federated=model.federates,
        synthetic=model.synthetic,
        start=run.start.source,
        seen_by_start=run.start.seen_before(answered, scores.get("seen_by_starter")),
        learning_curves=run.curves,
        choices=run.choices,
        fell_back_to_global=run.fell_back,
        privacy=privacy,
        promotion=promotion,
        sites=sites,
        **scores,
    ).write(run.folder)
