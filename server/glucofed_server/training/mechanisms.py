"""How a run's sums reach the coordinator: exactly, or with the Gaussian noise of differential privacy."""

import math
from dataclasses import dataclass, field
from typing import Protocol

from glucofed.evaluation.noised import fewest_patients
from glucofed.models.base import Forecaster
from glucofed.models.bound import Bound, Estimate
from glucofed.models.provenance import Privacy
from glucofed.privacy.noise import l2_norm, noise_share
from glucofed.privacy.sums import Sum
from glucofed.protocol.requests.base import NOISE_SHARE, SLACK, AggregateRequest, Noise
from glucofed.protocol.requests.masking import Count
from glucofed_server.exchange.masked import faulty_total
from glucofed_server.exchange.replies import ExchangeResult
from glucofed_server.training.budget import Budget

# Gaussian noise goes this many standard deviations beyond its usual length less than once in 10**10 times.
NOISE_MARGIN = 7
# The most patients that a site is believed to bring if it missed the count.
UNCOUNTED_PATIENTS = 10_000


@dataclass(frozen=True)
class NoiseLevel:
    """The standard deviation of a sum's noise in clip norms, and the noised count of the patients in that sum."""

    sd: float
    multiplier: float
    patients: float
    count_sd: float


@dataclass(frozen=True)
class ReceivedSum:
    """A total over `sites` sites. With noise, its arrays are in clip norms, and `estimates` reads them."""

    total: Sum
    sites: int
    noise: NoiseLevel | None = None

    def estimates(self, bounds: dict[str, Bound]) -> dict[str, Estimate]:
        assert self.noise is not None
        units = {name: bound.scale / self.noise.patients for name, bound in bounds.items()}
        return {
            name: Estimate(bound.centre + units[name] * self.total.arrays[name], units[name] * self.noise.sd, bound)
            for name, bound in bounds.items()
        }


class Mechanism(Protocol):
    def affords(self, model: Forecaster, step: str) -> bool:
        """Whether the run takes this step."""

    def expected_noise(self, model: Forecaster, step: str) -> NoiseLevel | None:
        """Of a step that is taken once. It follows from the noised count alone, so planning by it costs no privacy."""

    def spend(self, model: Forecaster, step: str, times: int) -> Noise | None:
        """The noise that the sites are to add."""

    def read(self, request: AggregateRequest, model: Forecaster, result: ExchangeResult) -> ReceivedSum: ...

    def spent(self) -> Privacy: ...


@dataclass(frozen=True)
class Exact:
    """The sums may be masked on their way, but their total is exact."""

    privacy: Privacy

    def affords(self, model: Forecaster, step: str) -> bool:
        return step not in ("count", "gradient")

    def expected_noise(self, model: Forecaster, step: str) -> None:
        return None

    def spend(self, model: Forecaster, step: str, times: int) -> None:
        return None

    def read(self, request: AggregateRequest, model: Forecaster, result: ExchangeResult) -> ReceivedSum:
        return ReceivedSum(result.total, len(result.answered))

    def spent(self) -> Privacy:
        return self.privacy


@dataclass
class Gaussian:
    """The patients are counted once, first, so a site that is missing later is taken to be of the average size."""

    budget: Budget
    _multipliers: list[float] = field(default_factory=list)
    _counted_sites: tuple[str, ...] = ()
    _patients_per_site: float = 1.0
    _count_sd: float = 0.0
    _count_multiplier: float = 1.0

    def affords(self, model: Forecaster, step: str) -> bool:
        return (model.name, step) in self.budget.shares

    def expected_noise(self, model: Forecaster, step: str) -> NoiseLevel:
        multiplier = self.budget.multiplier(model.name, step)
        sd = self._count_sd * multiplier / self._count_multiplier
        return NoiseLevel(sd, multiplier, self._patients_per_site * len(self._counted_sites), self._count_sd)

    def spend(self, model: Forecaster, step: str, times: int) -> Noise:
        self._multipliers.append(self.budget.multiplier(model.name, step) * math.sqrt(times))
        return Noise(multiplier=self._multipliers[-1], run_multiplier=self.budget.run_multiplier)

    def read(self, request: AggregateRequest, model: Forecaster, result: ExchangeResult) -> ReceivedSum:
        sites, arrays = len(result.answered), result.total.arrays
        if not sites:
            return ReceivedSum(Sum(), sites)
        assert request.noise is not None
        multiplier = request.noise.multiplier
        # A total that version 0.1.0 journalled states no share. Its sites all shared the noise.
        share = float(arrays.get(NOISE_SHARE, sites * noise_share(sites - 1)))
        sd = multiplier * math.sqrt(max(share, 0))
        cause = self._impossibility(result, share, sd)
        if cause:
            raise faulty_total(request, result.answered, cause)
        if isinstance(request, Count):
            self._counted_sites, self._count_sd, self._count_multiplier = result.answered, sd, multiplier
        at_least = float(arrays["patients"]) if isinstance(request, Count) else fewest_patients(arrays)
        self._patients_per_site = max(self._patients_per_site, at_least / sites)
        count_sd = self._count_sd * sites / len(self._counted_sites)
        return ReceivedSum(result.total, sites, NoiseLevel(sd, multiplier, self._patients_per_site * sites, count_sd))

    def spent(self) -> Privacy:
        return self.budget.spent(self._multipliers)

    def _impossibility(self, result: ExchangeResult, share: float, sd: float) -> str | None:
        """Each patient adds a length of one at most, and each site its noise."""
        if not 1 - SLACK <= share <= len(result.answered) + SLACK:
            return "it states an amount of noise that these sites cannot have added"
        arrays = {name: array for name, array in result.total.arrays.items() if name != NOISE_SHARE}
        counted = self._patients_per_site * len(self._counted_sites) + NOISE_MARGIN * self._count_sd
        patients = counted + UNCOUNTED_PATIENTS * len({*result.answered} - {*self._counted_sites})
        longest = patients + sd * (math.sqrt(sum(array.size for array in arrays.values())) + NOISE_MARGIN)
        excess = l2_norm(arrays) / longest
        return f"it is {excess:.3g} times as long as clipping and noise allow" if excess > 1 else None
