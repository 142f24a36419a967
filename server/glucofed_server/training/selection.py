"""Choosing a network's weights by summed validation errors, and telling when training no longer gains.

Validation data is short, so the lowest error among many candidates is often luck. Weights that were trained already
are therefore replaced only by a candidate that wins clearly across the patients, and the cautious ones come first.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from glucofed.evaluation.validation import summed_comparison
from glucofed.metrics import Choice
from glucofed.models.base import Forecaster
from glucofed.privacy.sums import Sum

VALIDATE_EVERY_ROUNDS = 2
# A candidate has to lower the error by this share, and by so many standard errors over patients.
LEAST_GAIN, STANDARD_ERRORS = 0.0005, 1.0
# The candidates after a round go these shares of the way from the weights that the rounds began with.
SHARES = (0.5, 1.0)

# Takes a number for the exchange, the best model so far and the candidates. Gives the sum over the sites.
Validator = Callable[[int, Forecaster, Sequence[Forecaster]], Sum]


@dataclass
class Selection:
    best: Forecaster
    is_warm: bool
    validate: Validator
    choice: Choice = field(
        default_factory=lambda: Choice(rounds_trained=0, chosen_round=0, share=1, has_global_head=False)
    )

    @property
    def rounds_without_gain(self) -> int:
        return self.choice.rounds_trained - self.choice.chosen_round

    def consider_round(self, rounds_done: int, start: Forecaster, trained: Forecaster) -> Sum:
        """Returns the sum, whose `probe_rmse` is that of the trained weights."""
        shares = SHARES if self.is_warm else (1.0,)
        candidates = [trained if share == 1 else start.towards(trained.parameters, share) for share in shares]
        total, winner = self._contest(rounds_done, candidates, has_margin=self.is_warm)
        won = {} if winner is None else {"chosen_round": rounds_done, "share": shares[winner]}
        self.choice = self.choice.model_copy(update={"rounds_trained": rounds_done, **won})
        return total

    def consider_heads(self, number: int, candidates: Sequence[Forecaster]) -> None:
        if self._contest(number, candidates, has_margin=True)[1] is not None:
            self.choice = self.choice.model_copy(update={"has_global_head": True})

    def _contest(self, number: int, candidates: Sequence[Forecaster], has_margin: bool) -> tuple[Sum, int | None]:
        """Each in turn has to beat the best so far. Returns the sum, and the winner's index if there is one."""
        total, best = self.validate(number, self.best, candidates), 0
        margins = (LEAST_GAIN, STANDARD_ERRORS) if has_margin else ()
        for place, candidate in enumerate(candidates if total.patients else (), start=1):
            if summed_comparison(total.arrays, total.patients, place, best).is_better(*margins):
                best, self.best = place, candidate
        return total, best - 1 if best else None
