"""The weights from which a run's models start."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

import numpy as np

from glucofed.config.settings import Settings
from glucofed.errors import GlucofedError, suggest
from glucofed.metrics import SeenBefore
from glucofed.models.base import Forecaster, LinearHead
from glucofed.models.provenance import Privacy, Provenance, RunId
from glucofed.models.spec import model_arrays
from glucofed.models.starters import fitting_weights, public_whitening, started_from, stored_namesakes
from glucofed.models.storage import STARTER, load_model, model_folder, read_manifest
from glucofed.models.trained_on import TrainedOn
from glucofed.privacy.sums import Sum
from glucofed.utils.arrays import Arrays, nest, shapes, unnest
from glucofed_server.config import NAMED_STARTS, RunConfig
from glucofed_server.exchange.journal import Journal
from glucofed_server.exchange.replies import ExchangeResult
from glucofed_server.training.budget import EARLIER_WEIGHTS, STEP_WEIGHTS


class LatestModel(Settings):
    """A coordinator's latest model, and the run that made it."""

    run: RunId
    folder: Path


@dataclass(frozen=True)
class Start:
    # "random", "starter", "latest", or the path of a model.
    source: str
    model: Forecaster
    # The models that have trained weights. Any other member of an ensemble has random ones.
    warm: tuple[str, ...] = ()
    trained_on: TrainedOn = field(default_factory=TrainedOn)
    # The run that made the starting model, if its manifest says.
    run: str | None = None
    # For each model of which a run with noise learns only the head.
    whitenings: Arrays = field(default_factory=dict)
    # The run of the coordinator's latest model at the time, and how the run shares out a privacy budget.
    latest_run: str | None = None
    step_weights: dict[str, float] = field(default_factory=STEP_WEIGHTS.copy)

    def provenance(self, run: str, privacy: Privacy) -> Provenance:
        source, now = self.source if self.source in NAMED_STARTS else "folder", datetime.now(UTC).replace(microsecond=0)
        return Provenance.checked(
            {"run": run, "created": now, "start": source, "start_run": self.run, "privacy": privacy}
        )

    def seen_before(self, sites: set[str], seen_by_starter: int | None) -> SeenBefore:
        """Only the sites can recognise a record, and they know none but the starter model's."""
        if self.source == "starter":
            return SeenBefore(patients=seen_by_starter or 0, is_complete=seen_by_starter is not None)
        is_complete = self.trained_on.is_complete and (self.source == "random" or bool(self.trained_on.sites))
        return SeenBefore(sites=sorted(self.trained_on.sites & sites), is_complete=is_complete)


class _StartRecord(Settings):
    """What a resumed run has to know of its start, besides the arrays."""

    format: Literal[1] = 1
    source: str = "random"
    warm: tuple[str, ...] = ()
    synthetic: bool = False
    start_run: str | None = None
    latest_run: str | None = None


def journalled_start(config: RunConfig, latest: LatestModel | None, journal: Journal) -> Start:
    """By the time of a resume, the starting model or torch's random numbers may have changed."""
    file = journal.folder / "start.json"

    def chosen() -> ExchangeResult:
        start = choose_start(config, latest)
        start.trained_on.write(journal.folder)
        _StartRecord(
            source=start.source,
            warm=start.warm,
            synthetic=start.model.synthetic,
            start_run=start.run,
            latest_run=latest.run if latest else None,
        ).write_json(file)
        weights = {step: np.array(weight) for step, weight in start.step_weights.items()}
        arrays = model_arrays(start.model) | nest({"whitening": start.whitenings, "budget": weights})
        return ExchangeResult(Sum(arrays), (), {})

    arrays = journal.load_or_run("start", chosen).total.arrays
    # A run that version 0.1.0 began has random weights, and neither file.
    record = _StartRecord.read_json(file) if file.exists() else _StartRecord()
    return Start(
        record.source,
        replace(config.model.with_arrays(arrays), synthetic=record.synthetic),
        record.warm,
        TrainedOn() if record.source == "random" else TrainedOn.read(journal.folder),
        record.start_run,
        unnest(arrays, "whitening"),
        record.latest_run,
        {step: float(weight) for step, weight in unnest(arrays, "budget").items()} or EARLIER_WEIGHTS,
    )


def choose_start(config: RunConfig, latest: LatestModel | None = None) -> Start:
    """A simulation has no `latest`, and nor has a coordinator before its first run."""
    blank = config.model.untrained(config.seed)
    if config.start == "random":
        return Start("random", blank)
    if config.start == "auto":
        # The noise of this run would not cover what an earlier run learnt from the same patients.
        learnt = fitting_weights(blank, latest.folder) if latest and config.privacy.mode != "dp" else {}
        source, folder = ("latest", latest.folder) if latest and learnt else ("starter", STARTER)
        trained = fitting_weights(blank) | learnt
    else:
        source, folder = config.start, _folder(config, latest)
        trained = _given_weights(config, blank, folder)
    if not trained:
        return Start("random", blank)
    model, manifest = started_from(blank, trained), read_manifest(model_folder(folder))
    has_noised_heads = config.privacy.mode == "dp" and config.head_steps
    whitenings = {
        member.name: public_whitening(member, folder)
        for member in model.family()
        if has_noised_heads and isinstance(member, LinearHead) and member.name in trained
    }
    run = manifest.provenance.run if manifest and manifest.provenance else None
    model = replace(model, synthetic=bool(manifest and manifest.synthetic))
    return Start(source, model, tuple(trained), TrainedOn.of_model(folder), run, whitenings)


def validated_start(source: str, latest: LatestModel | None) -> Start:
    """The model of a validation, exactly as it is stored."""
    if source == "latest" and latest is None:
        raise GlucofedError("model=latest needs a finished run. Give model=starter, or the path of a model.")
    folder = latest.folder if latest and source == "latest" else STARTER if source == "starter" else Path(source)
    if not folder.exists():
        raise GlucofedError(f"model={folder}: there is no such folder. {suggest(folder.name, ('starter', 'latest'))}")
    model = load_model(folder)
    _check_global(model, folder)
    return Start(source, model, trained_on=TrainedOn.of_model(folder))


def _check_global(model: Forecaster, folder: Path) -> None:
    if model.variant != "global":
        raise GlucofedError(f"{folder} is one patient's model, which must not be sent to sites. Give a run's model/.")


def check_unseen(config: RunConfig, has_seen: bool) -> None:
    """The starter model's cohorts are public, so it may have seen them."""
    if has_seen and config.privacy.mode == "dp" and config.start not in NAMED_STARTS:
        raise GlucofedError(
            f"privacy=dp cannot have start={config.start}: that model has learnt from these patients, and the privacy "
            "budget would not cover what it knows. Give start=auto."
        )


def check_start(config: RunConfig, latest: LatestModel | None, sites: Collection[str]) -> None:
    """Of a deployment, which knows a model's past only by the names of the sites."""
    check_unseen(config, has_seen=not choose_start(config, latest).trained_on.sites.isdisjoint(sites))


def _folder(config: RunConfig, latest: LatestModel | None) -> Path:
    if config.start == "starter":
        return STARTER
    if config.start != "latest":
        if not (folder := Path(config.start)).exists():
            raise GlucofedError(f"start={folder}: there is no such folder. {suggest(folder.name, NAMED_STARTS)}")
        return folder
    if latest is None:
        raise GlucofedError(
            "start=latest needs a coordinator with a finished run. Give start=auto, or start=PATH of an earlier run."
        )
    if config.privacy.mode == "dp":
        raise GlucofedError(
            "privacy=dp cannot have start=latest: the privacy budget would not cover what that model has already "
            "learnt from the patients. Give start=auto."
        )
    return latest.folder


def _given_weights(config: RunConfig, blank: Forecaster, folder: Path) -> dict[str, Forecaster]:
    if not any(member.can_start_warm for member in blank.family()):
        raise GlucofedError(f"start={config.start} sets the weights of a network or of arx, and {blank.name} has none.")
    stored, namesakes = load_model(folder), stored_namesakes(blank, folder)
    _check_global(stored, folder)
    if not namesakes:
        raise GlucofedError(f"start={config.start} is the model {stored.name}, which does not fit model={blank.name}.")
    for own in blank.family():
        other = namesakes.get(own.name, own)
        if type(other) is not type(own):
            raise GlucofedError(f"start={config.start} is a {own.name} without the shared head. Give start=auto.")
        if shapes(own.parameters) != shapes(other.parameters):
            ours = own.settings.model_dump()
            theirs = [f"{name}={value}" for name, value in other.settings.model_dump().items() if ours[name] != value]
            raise GlucofedError(
                f"start={config.start} does not fit the size of this {own.name}. It has {', '.join(theirs)}."
            )
    return namesakes
