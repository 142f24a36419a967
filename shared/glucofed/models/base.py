"""The contract that every model keeps, and the ways in which a model can federate."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np

from glucofed.config.settings import Settings as Settings  # Public as `glucofed.models.Settings`.
from glucofed.features.split import TrainingData
from glucofed.features.windows import Windows
from glucofed.models.bound import Bound, Estimate
from glucofed.models.horizons import TYPICAL_CHANGE_MG_DL
from glucofed.models.provenance import Provenance
from glucofed.records.channels import PLAUSIBLE_RANGE, Channel
from glucofed.utils.arrays import Arrays, Floats, Shapes, shapes

Variant = Literal["local", "global", "personal"]
Members = tuple["Forecaster", ...]
# Takes a network's weights as torch tensors by name, and gives a term to add to the loss.
Penalty = Callable[[dict[str, Any]], Any]
USUAL_SPREAD_MG_DL = 1.4 * TYPICAL_CHANGE_MG_DL
LEAST_WIDENING = 0.75


@dataclass(frozen=True, eq=False)
class IntervalForecast:
    """The change, and roughly how far its 90% interval reaches below and above it. Each is windows x `HORIZONS_MIN`."""

    change_mg_dl: Floats
    below_mg_dl: Floats
    above_mg_dl: Floats


@dataclass(frozen=True, eq=False)
class Forecaster(ABC):
    """An immutable model: typed settings and named arrays. Fitting returns a new one.

    A direct subclass has nothing to fit. The three subclasses below are the ways in which a model can be fitted.
    """

    name: ClassVar[str]
    settings_type: ClassVar[type[Settings]] = Settings
    has_members: ClassVar[bool] = False
    # Whether it can learn from several patients' windows at once.
    can_pool: ClassVar[bool] = True
    # For a model that learns its own interval: how many days of a patient's errors that interval is worth.
    interval_prior_days: ClassVar[float] = 0.0

    settings: Settings
    parameters: Arrays
    members: Members = ()
    # Once calibrated, the 5% and 95% points of (actual - forecast) at each horizon, in multiples of the spread.
    tails: Floats | None = None
    variant: Variant = "global"
    synthetic: bool = False
    provenance: Provenance | None = None
    # The intercept and slope by which a run has recalibrated the log-odds of a low tonight.
    night_calibration: Floats | None = None

    @classmethod
    def default_entry(cls) -> dict[str, Any]:
        """The settings of a registered model, which has no YAML file."""
        return cls.settings_type.defaults()

    @abstractmethod
    def predict_change(self, windows: Windows) -> Floats:
        """The forecast change from the current reading, in mg/dL.

        Args:
            windows: The origins to forecast from. `windows.feature(f)` gives the rows of the feature `f` for them.

        Returns:
            An array with a row for each window, and a column for each of `HORIZONS_MIN`.
        """

    def predict(self, windows: Windows) -> Floats:
        """Glucose in mg/dL: windows x `HORIZONS_MIN`. It is cached, since an ensemble asks its members repeatedly."""
        if self not in windows.forecasts:
            windows.forecasts[self] = plausible(windows.now_mg_dl[:, None] + self.predict_change(windows))
        return windows.forecasts[self]

    def predict_interval(self, windows: Windows) -> IntervalForecast:
        """The forecast with a fixed spread. A model that estimates its own uncertainty overrides this."""
        change = self.predict_change(windows)
        usual = np.broadcast_to(USUAL_SPREAD_MG_DL, change.shape)
        return IntervalForecast(change, usual, usual)

    @property
    def least_widening(self) -> float:
        """The share of its width to which an interval may narrow after days with few misses."""
        return LEAST_WIDENING

    def initial_parameters(self, seed: int) -> Arrays:
        """The arrays before any training. They also fix the names and shapes that a stored model must have.

        Args:
            seed: For any arrays that are drawn at random.
        """
        return {}

    def migrated(self, parameters: Arrays) -> Arrays:
        """The arrays that an earlier version stored, in today's form. Today's are returned as they are."""
        return parameters

    def fit(self, data: TrainingData, seed: int) -> Self:
        """Train on one patient alone, and return the fitted model. Any members have been trained already.

        Args:
            data: The patient's windows, as `data.train` and `data.validation`.
            seed: For anything that is drawn at random.
        """
        return self

    def adapt(self, data: TrainingData, seed: int, personal_members: Members) -> Self:
        """Move a global model towards one patient."""
        return replace(self, members=personal_members)

    def fit_warnings(self) -> list[str]:
        """Warnings for the user about this model's fit, or its members' fits, as sentences."""
        return [warning for member in self.members for warning in member.fit_warnings()]

    def family(self) -> Iterator["Forecaster"]:
        """This model and all its nested members, each member before the model that contains it."""
        for member in self.members:
            yield from member.family()
        yield self

    @property
    def federates(self) -> bool:
        """Whether the global model learns anything from the patients."""
        return any(isinstance(each, StatisticsForecaster | UpdateForecaster) for each in self.family())

    @property
    def can_start_warm(self) -> bool:
        return isinstance(self, UpdateForecaster | LinearHead)

    def can_continue(self, other: "Forecaster") -> bool:
        """Whether fitting can start from the other model's weights as they are."""
        return other.name == self.name and shapes(other.parameters) == shapes(self.parameters)

    def batches_per_request(self) -> int:
        """The most batches that one request can train for a patient. A site's policy limits this."""
        return 0

    def with_parameters(self, parameters: Arrays) -> Self:
        """A copy of the model with other arrays, and not yet calibrated.

        Args:
            parameters: Arrays with the names and shapes of `initial_parameters`.
        """
        return replace(self, parameters=parameters, tails=None)

    def towards(self, parameters: Arrays, share: float) -> Self:
        """A copy whose arrays have gone a share of the way to others. Stopping short overfits less."""
        moved = {name: own for name, own in self.parameters.items() if parameters[name] is not own}
        return self.with_parameters(
            self.parameters | {name: share * parameters[name] + (1 - share) * own for name, own in moved.items()}
        )


class LocalForecaster(Forecaster):
    """A model that each patient fits alone. Fitted, it may hold their data, so it never leaves the site.

    A subclass gives `name`, `initial_parameters`, `fit` and `predict_change`. Its global form is the untrained one.
    glucofed makes the instances.

    Args:
        settings: The checked values of the model's YAML file, of the class in `settings_type`.
        parameters: The model's arrays, by name.
        members: The models that an ensemble combines. Other models have none.
        tails: The scales of the prediction interval at each horizon, once the model is calibrated.
        variant: "global", "personal", or "local" for a model that was fitted without a federation.
        synthetic: Whether it has learnt from any generated patient.
        provenance: The run that made the model, or `None` if no run did.
        night_calibration: How that run has recalibrated the risk of a low tonight, if it has.
    """

    def adapt(self, data: TrainingData, seed: int, personal_members: Members) -> Self:
        return self.fit(data, seed)


class StatisticsForecaster(Forecaster):
    """Federates in one exchange: solving the summed statistics gives the fit to the pooled data."""

    @abstractmethod
    def statistics(self, data: TrainingData, personal_members: Members) -> Arrays:
        """Arrays that add up over patients."""

    @abstractmethod
    def statistics_shapes(self) -> Shapes:
        """The shapes against which the coordinator checks a site's sum."""

    @abstractmethod
    def solve(self, statistics: Arrays) -> Self: ...

    def is_possible(self, statistics: Arrays) -> bool:
        """Whether real records could give these sums."""
        return True

    def private_statistics(self, data: TrainingData, personal_members: Members) -> Arrays:
        """For differential privacy: few numbers, whose size does not grow with the length of the record."""
        return {}

    def private_bounds(self) -> dict[str, Bound]:
        """The bounds for clipping. With none, a run with noise asks for no statistics and each patient fits alone."""
        return {}

    def solve_private(self, estimates: dict[str, Estimate]) -> Self:
        """However great the noise, this must give a sane model."""
        return self

    def fit(self, data: TrainingData, seed: int) -> Self:
        return self.solve(self.statistics(data, self.members))


class UpdateForecaster(Forecaster):
    """Federates in rounds: each patient trains a little, and the coordinator averages the changes."""

    @abstractmethod
    def train_round(
        self,
        train: Windows,
        seed: int,
        rate_share: float,
        penalty: Penalty | None = None,
        correction: Arrays | None = None,
    ) -> Self:
        """One patient's part in a round, at a share of the learning rate. A strategy's `Client` explains the rest."""

    @abstractmethod
    def rate_sum(self, rate_share: float) -> float:
        """The sum of the learning rates of one round's steps."""

    @abstractmethod
    def last_layer(self) -> list[str]:
        """The names of the arrays that turn the last features into a forecast."""

    @abstractmethod
    def longest_update(self, rate_share: float) -> float:
        """An L2 norm that a sound patient's change in one round does not reach."""


class LinearHead(Forecaster):
    """A model whose last step is linear in some features. With noise, a run learns that step alone."""

    @abstractmethod
    def head_inputs(self, rows: Floats) -> Floats:
        """The head's features, for rows of `features.inputs`."""

    @abstractmethod
    def head_rows(self, windows: Windows) -> tuple[Floats, Floats]:
        """The head's features, and the errors at the knots in typical changes. An error without a target is NaN."""

    @abstractmethod
    def with_head_change(self, change: Floats) -> Self:
        """Add features x knots to the head's weights."""

    @property
    @abstractmethod
    def head_features(self) -> int: ...

    @abstractmethod
    def head_signs(self) -> tuple[Floats, Floats]:
        """The sign that each feature's weights must keep, or 0, and those weights as features x knots."""


def plausible(glucose_mg_dl: Floats) -> Floats:
    return np.clip(glucose_mg_dl, *PLAUSIBLE_RANGE[Channel.GLUCOSE])
