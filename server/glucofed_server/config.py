"""The checked settings of a run, which are the same for a simulation and a deployment."""

from collections.abc import Collection
from typing import Annotated, Any, Literal, Self

import yaml
from pydantic import BeforeValidator, Field, SerializeAsAny, field_validator

from glucofed.config.repeat import FORMAT as CONFIG_FORMAT
from glucofed.config.settings import Settings
from glucofed.errors import GlucofedError, suggest
from glucofed.evaluation.scores import OwnArx
from glucofed.groups.grouping import STANDARD
from glucofed.models.base import UpdateForecaster
from glucofed.models.provenance import Privacy
from glucofed.models.spec import ModelSpec
from glucofed.privacy.masking import MAX_GROUP
from glucofed.protocol.requests.base import Seed
from glucofed.protocol.requests.fitting import MAX_CANDIDATES, MAX_ROUNDS, ClipNorm
from glucofed.protocol.requests.scoring import Extras
from glucofed.strategies.base import Strategy
from glucofed.strategies.registry import strategy_of
from glucofed.strategies.robust import MIN_ROBUST_SITES
from glucofed.utils.files import absolute

NAMED_STARTS = ("auto", "starter", "latest", "random")
WEEK_S = 7 * 86_400
# Model and strategy files refer to these by Hydra interpolation, and their values are checked there.
PRESET_SETTINGS = (
    "local_steps",
    "tune_steps",
    "alone_steps",
    "epochs",
    "patience",
    "max_windows",
    "sweeps",
    "server_momentum",
)


def _as_texts(given: Any) -> Any:
    """One name needs no brackets, and Hydra reads a name of digits as a number."""
    return given if given is None else tuple(map(str, given if isinstance(given, list | tuple) else [given]))


Names = Annotated[tuple[str, ...], BeforeValidator(_as_texts)]


class QuorumConfig(Settings):
    # The quorum of each exchange. Without one, every site that has patients must answer.
    min_sites: int | None = Field(default=None, ge=1)
    # The longest wait for sites to connect, and for their replies to one request.
    wait_s: float = Field(default=0, ge=0, le=WEEK_S)
    timeout_s: float = Field(gt=0, le=WEEK_S)


class RunConfig(QuorumConfig):
    model: ModelSpec
    strategy: SerializeAsAny[Strategy]
    privacy: Privacy
    # The settings of the ARX that each patient fits alone, for comparison.
    baseline: OwnArx
    seed: Seed
    rounds: int = Field(ge=1, le=MAX_ROUNDS)
    max_train_nodes: int | None = Field(ge=1)
    clip_norm: ClipNorm | Literal["auto"] | None
    # The defaults below describe a run of version 0.1.0, so that one can be resumed. conf/run.yaml has today's.
    start: str = "random"
    warm_rate_share: float = Field(default=1.0, gt=0, le=1)
    patience_rounds: int | None = Field(default=None, ge=1)
    global_head: bool = False
    head_ridges: tuple[Annotated[float, Field(gt=0, le=1e12)], ...] = Field(default=(), max_length=MAX_CANDIDATES)
    head_steps: int | None = Field(default=None, ge=1, le=100)
    evaluate: Extras = Extras()
    # None stands for the standard attributes.
    by: Names | None = ()
    hold_out: Names = ()

    @field_validator("start")
    @classmethod
    def _named_or_absolute(cls, start: str) -> str:
        return start if start in NAMED_STARTS else str(absolute(start))

    @property
    def asked_by(self) -> tuple[str, ...]:
        return tuple(STANDARD) if self.by is None else self.by

    @field_validator("strategy", mode="plain")
    @classmethod
    def _named_strategy(cls, given: Any) -> Strategy:
        return given if isinstance(given, Strategy) else strategy_of(given)

    @property
    def given_clip_norm(self) -> float | None:
        return None if self.clip_norm == "auto" else self.clip_norm

    @property
    def has_defence(self) -> bool:
        """Whether the coordinator clips or outvotes each site's update, instead of refusing one that is too long."""
        return self.strategy.is_robust or self.given_clip_norm is not None

    @property
    def fewest_sites(self) -> int:
        """Secure aggregation needs two sites, while differential privacy also protects a single site's sum."""
        return MIN_ROBUST_SITES if self.strategy.is_robust else 2 if self.privacy.mode == "secure" else 1

    def training_sites(self, names: Collection[str], how_to_add: str) -> list[str]:
        """All but the held-out ones."""
        for name in sorted({*self.hold_out} - {*names}):
            raise GlucofedError(f"hold_out names '{name}', which is no site. {suggest(name, names)}")
        others = [name for name in names if name not in self.hold_out]
        if self.hold_out and not others:
            raise GlucofedError(
                "hold_out leaves no site to train at. To only score a model, use `coordinator validate`."
            )
        self.check_sites(len(others), f"Hold fewer out. {how_to_add}" if self.hold_out else how_to_add)
        return others

    def check_sites(self, count: int, how_to_add: str) -> None:
        if self.privacy.mode != "none" and count > MAX_GROUP:
            raise GlucofedError(f"Masking works among at most {MAX_GROUP} sites, and there are {count}.")
        if count < self.fewest_sites and self.strategy.is_robust:
            raise GlucofedError(
                f"strategy={self.strategy.name} needs {MIN_ROBUST_SITES} sites to outvote one, and has {count}. "
                f"{how_to_add}, or choose another strategy."
            )
        if count < self.fewest_sites:
            raise GlucofedError(
                f"Too few sites: privacy=secure hides each site's sum among the others', which takes 2 sites, and the "
                f"run has {count}. {how_to_add}, or give privacy=dp, or privacy=none to show the coordinator the sums."
            )

    @classmethod
    def from_config(cls, resolved: dict[str, Any]) -> tuple[Self, dict[str, Any]]:
        """Splits composed settings into those of the run, checked, and the rest."""
        rest = {key: value for key, value in resolved.items() if key not in PRESET_SETTINGS}
        own = {key: rest.pop(key) for key in cls.model_fields if key in rest}
        models = {key: ModelSpec.from_entry(own.get(key), f"{key}.") for key in ("model", "baseline")}
        config = cls.checked(own | models)
        config._check_defences()
        return config, rest

    def _check_defences(self) -> None:
        strategy = self.strategy
        if strategy.sees_each_site and self.privacy.mode != "none":
            raise GlucofedError(
                f"strategy={strategy.name} compares the sites' updates, which privacy={self.privacy.mode} hides from "
                "the coordinator. Give privacy=none, or another strategy with clip_norm=N."
            )
        if asked := f"strategy={strategy.name}" if strategy.sees_each_site else self.given_clip_norm and "clip_norm":
            model = self.model.untrained(seed=0)
            if not any(isinstance(each, UpdateForecaster) for each in model.family()):
                raise GlucofedError(f"{asked} acts on the updates of a neural network, and {model.name} has none.")


def config_yaml(resolved: dict[str, Any]) -> str:
    return yaml.safe_dump({"format": CONFIG_FORMAT, **resolved}, sort_keys=False, allow_unicode=True)
