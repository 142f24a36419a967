"""Choosing a network's weights by summed validation errors, and telling when training no longer gains.

Validation data is short, so the lowest error among many candidates is often luck. Weights that were trained already
are therefore replaced only by a candidate that wins clearly across the patients, and the first candidate goes only a
part of the way from them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from glucofed.evaluation.metrics import Choice
from glucofed.evaluation.validation import best_candidate, training_days
from glucofed.models.base import Forecaster
from glucofed.privacy.sums import Sum

VALIDATE_EVERY_ROUNDS = 2
# With this many days of training data among all patients, the partial candidate goes half of the way.
PRIOR_DAYS = 70
# By how many standard errors over patients the partial and the whole candidate have to win.
PARTIAL_MARGIN, WHOLE_MARGIN = 1.0, 2.0

# Takes a number for the exchange, the best model so far and the candidates. Gives the sum over the sites.
Validator = Callable[[int, Forecaster, Sequence[Forecaster]], Sum]


class _Candidate(NamedTuple):
    model: Forecaster
    share: float
    margin: float


@dataclass
class Selection:
    start: Forecaster
    is_warm: bool
    validate: Validator
    best: Forecaster = field(init=False)
    choice: Choice = field(
        default_factory=lambda: Choice(rounds_trained=0, chosen_round=0, share=1, has_global_head=False)
    )
    _days: float | None = None

    def __post_init__(self) -> None:
        self.best = self.start

    @property
    def rounds_without_gain(self) -> int:
        return self.choice.rounds_trained - self.choice.chosen_round

    def consider_round(self, rounds_done: int, trained: Forecaster) -> Sum:
        """Returns the sum, whose `probe_rmse` is that of the trained weights."""
        candidates = self._candidates(self.start, trained) if self.is_warm else [_Candidate(trained, 1.0, 0.0)]
        total, share = self._contest(rounds_done, candidates)
        won = {} if share is None else {"chosen_round": rounds_done, "share": share}
        self.choice = self.choice.model_copy(update={"rounds_trained": rounds_done, **won})
        return total

    def consider_head(self, with_head: Forecaster) -> None:
        _, share = self._contest(self.choice.rounds_trained + 1, self._candidates(self.best, with_head))
        self.choice = self.choice.model_copy(update={"has_global_head": share is not None})

    def _candidates(self, before: Forecaster, after: Forecaster) -> list[_Candidate]:
        if self._days is None:
            total = self.validate(0, self.start, [])
            self._days = training_days(total.arrays) if total.patients else 0.0
        share = self._days / (self._days + PRIOR_DAYS)
        return [
            _Candidate(before.towards(after.parameters, share), share, PARTIAL_MARGIN),
            _Candidate(after, 1.0, WHOLE_MARGIN),
        ]

    def _contest(self, number: int, candidates: list[_Candidate]) -> tuple[Sum, float | None]:
        """Returns the sum, and the winner's share if the best model has changed."""
        models, shares, margins = zip(*candidates, strict=True)
        total = self.validate(number, self.best, models)
        if not total.patients or (place := best_candidate(total.arrays, total.patients, margins)) is None:
            return total, None
        self.best = models[place]
        return total, shares[place]
