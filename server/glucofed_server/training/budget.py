"""How a run's privacy budget is shared out among its steps, before any of them is taken."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

from glucofed.models.base import Forecaster, StatisticsForecaster, UpdateForecaster
from glucofed.models.provenance import Privacy
from glucofed.privacy.accounting import epsilon_of, multiplier_for

# Each step's share of the privacy budget, relative to all the steps on one head.
STEP_WEIGHTS = {
    "train": 2.0,
    "gradient": 1.0,
    "statistics": 1.0,
    "stacking": 0.15,
    "evaluate": 0.55,
    "groups": 0.55,
    "compare": 0.07,
    "personalize": 0.02,
    "count": 0.1,
}
# A run that was interrupted under version 0.2.0 or before has journalled no weights, and must keep to these.
EARLIER_WEIGHTS = STEP_WEIGHTS | {
    "train": 1.0,
    "statistics": 0.5,
    "stacking": 0.1,
    "evaluate": 0.12,
    "compare": 0.05,
    "count": 0.03,
}


@dataclass(frozen=True)
class Budget:
    epsilon: float
    delta: float
    # By the model's name and the step. Validation has none: the noise would hide its small differences.
    shares: dict[tuple[str, str], float]

    @staticmethod
    def of(
        privacy: Privacy,
        top: Forecaster,
        heads: Collection[str],
        steps: Collection[str],
        step_weights: dict[str, float],
    ) -> "Budget":
        """`steps` may have "fit", "compare" and "groups". Of the models named in `heads`, only the head is learnt."""
        weights = {(top.name, step): step_weights[step] for step in ("count", "evaluate", *steps) if step != "fit"}
        for model in top.family() if "fit" in steps else ():
            weights[model.name, "personalize"] = step_weights["personalize"]
            if model.name in heads:
                weights[model.name, "gradient"] = step_weights["gradient"]
            elif isinstance(model, UpdateForecaster):
                weights[model.name, "train"] = step_weights["train"]
            elif isinstance(model, StatisticsForecaster) and model.private_bounds():
                weights[model.name, "statistics"] = step_weights["stacking" if model.members else "statistics"]
        assert privacy.epsilon and privacy.delta
        whole = sum(weights.values())
        return Budget(privacy.epsilon, privacy.delta, {key: weight / whole for key, weight in weights.items()})

    @cached_property
    def run_multiplier(self) -> float:
        return multiplier_for(self.epsilon, self.delta)

    def multiplier(self, name: str, step: str) -> float:
        """Inverse variances add up, so an aggregate with a share s of the budget gets the run's noise / sqrt(s)."""
        return self.run_multiplier / math.sqrt(self.shares[name, step])

    def spent(self, multipliers: Sequence[float]) -> Privacy:
        """Epsilon is rounded up, so that the stated guarantee still holds."""
        epsilon = math.ceil(1e4 * epsilon_of(multipliers, self.delta)) / 1e4
        return Privacy(mode="dp", epsilon=min(max(epsilon, 1e-3), self.epsilon), delta=self.delta)
