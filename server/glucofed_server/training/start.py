"""The weights from which a run's networks start."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

import numpy as np

from glucofed.config.settings import Settings
from glucofed.errors import GlucofedError, suggest
from glucofed.evaluation.metrics import SeenBefore
from glucofed.models.base import Forecaster, LinearHead, UpdateForecaster
from glucofed.models.head_prior import HeadPrior
from glucofed.models.provenance import Privacy, Provenance, RunId
from glucofed.models.spec import model_arrays
from glucofed.models.storage import STARTER, load_model, model_folder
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
    # The networks that have trained weights. Any other member of an ensemble has random ones.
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
    if config.privacy.mode != "dp" or not config.head_steps or config.start == "random":
        return _network_start(config, blank, latest)
    folder = STARTER if config.start == "auto" else _folder(config, latest)
    prior = HeadPrior.read(model_folder(folder).parent)
    public = {
        member.name: prior.parameters[member.name] for member in blank.family() if member.name in prior.parameters
    }
    start = Start("random", blank) if blank.name in public else _network_start(config, blank, latest)
    if public:
        source, model = "starter" if folder == STARTER else config.start, _filled(start.model, public)
        start = replace(
            start, source=source, model=model, warm=(*start.warm, *public), trained_on=TrainedOn.of_model(folder)
        )
    whitenings = {
        each.name: whitening
        for each in start.model.family()
        if isinstance(each, LinearHead) and each.name in start.warm
        if (whitening := prior.whitenings.get(each.name)) is not None and len(whitening) == each.head_features
    }
    return replace(start, whitenings=whitenings)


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


def _network_start(config: RunConfig, blank: Forecaster, latest: LatestModel | None) -> Start:
    networks = [each for each in blank.family() if isinstance(each, UpdateForecaster)]
    if config.start == "random" or (config.start == "auto" and not networks):
        return Start("random", blank)
    if not networks:
        raise GlucofedError(f"start={config.start} sets the weights of a neural network, and {blank.name} has none.")
    if config.start != "auto":
        return _given_start(config, blank, networks, _folder(config, latest))

    # The noise of this run would not cover what an earlier run learnt from the same patients.
    latest_folder = latest.folder if latest and config.privacy.mode != "dp" else None
    for source, folder in {"latest": latest_folder, "starter": STARTER}.items():
        if folder is not None:
            stored = load_model(folder)
            fitting = {own.name: each for own in networks for each in stored.family() if own.can_continue(each)}
            if fitting:
                return _start(source, blank, fitting, folder, stored)
    return Start("random", blank)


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


def _given_start(config: RunConfig, blank: Forecaster, networks: list[UpdateForecaster], folder: Path) -> Start:
    stored = load_model(folder)
    if stored.variant != "global":
        raise GlucofedError(f"{folder} is one patient's model, which must not be sent to sites. Give a run's model/.")
    pairs = [(own, each) for own in networks for each in stored.family() if each.name == own.name]
    if not pairs:
        raise GlucofedError(f"start={config.start} is the model {stored.name}, which does not fit model={blank.name}.")
    for own, each in pairs:
        if shapes(own.parameters) != shapes(each.parameters):
            ours = own.settings.model_dump()
            theirs = [f"{name}={value}" for name, value in each.settings.model_dump().items() if ours[name] != value]
            raise GlucofedError(
                f"start={config.start} does not fit the size of this {own.name}. It has {', '.join(theirs)}."
            )
    return _start(config.start, blank, {own.name: each for own, each in pairs}, folder, stored)


def _start(source: str, blank: Forecaster, trained: dict[str, Forecaster], folder: Path, stored: Forecaster) -> Start:
    model = _filled(blank, {name: each.parameters for name, each in trained.items()})
    run = stored.provenance.run if stored.provenance else None
    return Start(source, replace(model, synthetic=stored.synthetic), tuple(trained), TrainedOn.of_model(folder), run)


def _filled(model: Forecaster, parameters: dict[str, Arrays]) -> Forecaster:
    model = replace(model, members=tuple(_filled(member, parameters) for member in model.members))
    return model.with_parameters(parameters[model.name]) if model.name in parameters else model
