"""The weights from which a run's networks start."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from glucofed.errors import GlucofedError, suggest
from glucofed.models.base import Forecaster, UpdateForecaster
from glucofed.models.storage import STARTER, load_model
from glucofed.models.trained_on import TrainedOn
from glucofed.utils.arrays import shapes
from glucofed_server.config import NAMED_STARTS, RunConfig


@dataclass(frozen=True)
class Start:
    # "random", "starter", "latest", or the path of a model.
    source: str
    model: Forecaster
    # The networks that have trained weights. Any other member of an ensemble has random ones.
    warm: tuple[str, ...] = ()
    trained_on: TrainedOn = field(default_factory=TrainedOn)


def choose_start(config: RunConfig, latest: Path | None = None) -> Start:
    """`latest` is where a coordinator keeps its latest model. A simulation has none."""
    blank = config.model.untrained(config.seed)
    networks = [each for each in blank.family() if isinstance(each, UpdateForecaster)]
    if config.start == "random" or (config.start == "auto" and not networks):
        return Start("random", blank)
    if not networks:
        raise GlucofedError(f"start={config.start} sets the weights of a neural network, and {blank.name} has none.")
    if config.start != "auto":
        return _given_start(config, blank, networks, _folder(config, latest))

    # The noise of this run would not cover what an earlier run learnt from the same patients.
    has_latest = latest is not None and latest.exists() and config.privacy.mode != "dp"
    for source, folder in {"latest": latest if has_latest else None, "starter": STARTER}.items():
        if folder is not None:
            stored = load_model(folder)
            fitting = {own.name: each for own in networks for each in stored.family() if own.can_continue(each)}
            if fitting:
                return _start(source, blank, fitting, folder, stored.synthetic)
    return Start("random", blank)


def _folder(config: RunConfig, latest: Path | None) -> Path:
    if config.start == "starter":
        return STARTER
    if config.start != "latest":
        if not (folder := Path(config.start)).exists():
            raise GlucofedError(f"start={folder}: there is no such folder. {suggest(folder.name, NAMED_STARTS)}")
        return folder
    if latest is None:
        raise GlucofedError("start=latest needs a coordinator. In a simulation, give start=PATH of an earlier run.")
    if not latest.exists():
        raise GlucofedError("start=latest needs a finished run, and this coordinator has none. Give start=auto.")
    if config.privacy.mode == "dp":
        raise GlucofedError(
            "privacy=dp cannot have start=latest: the privacy budget would not cover what that model has already "
            "learnt from the patients. Give start=auto."
        )
    return latest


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
    return _start(config.start, blank, {own.name: each for own, each in pairs}, folder, stored.synthetic)


def _start(source: str, blank: Forecaster, trained: dict[str, Forecaster], folder: Path, synthetic: bool) -> Start:
    def filled(model: Forecaster) -> Forecaster:
        model = replace(model, members=tuple(map(filled, model.members)))
        return model.with_parameters(trained[model.name].parameters) if model.name in trained else model

    return Start(source, replace(filled(blank), synthetic=synthetic), tuple(trained), TrainedOn.of_model(folder))
