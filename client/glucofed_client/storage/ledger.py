"""The privacy ledger: the noise on each aggregate that a site has sent, in one file for each run."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from pydantic import Field

from glucofed.config.settings import Settings
from glucofed.privacy.accounting import MARGIN, composed, epsilon_of
from glucofed.protocol.faults import Fault, RefusalError
from glucofed.protocol.requests.base import Noise
from glucofed_client.policy import Policy


class Account(Settings):
    format: Literal[1] = 1
    # The noise multiplier of each aggregate that was sent with noise, by the title of its request.
    releases: dict[str, float] = Field(default_factory=dict)
    # No epsilon describes a sum without noise.
    sent_without_noise: bool = False


@dataclass(frozen=True)
class Ledger:
    folder: Path

    def account(self, run: str) -> Account:
        file = self.folder / f"{run}.json"
        return Account.read_json(file) if file.exists() else Account()

    def accounts(self) -> dict[str, Account]:
        return {file.stem: Account.read_json(file) for file in sorted(self.folder.glob("*.json"))}

    def spent(self, delta: float) -> float:
        """The epsilon of all aggregates with noise together."""
        return epsilon_of((each for account in self.accounts().values() for each in account.releases.values()), delta)

    def check_run(self, run: str, noise: Noise | None, policy: Policy) -> None:
        """Check the cost of the whole run, so that no budget is spent on a run that could not finish."""
        if policy.max_epsilon is None:
            return
        if noise is None:
            raise RefusalError(Fault.NOISE_REQUIRED, "the policy has a max_epsilon, and the request has no noise.")
        others = [
            each for name, account in self.accounts().items() if name != run for each in account.releases.values()
        ]
        if (epsilon := epsilon_of([*others, noise.run_multiplier], policy.delta)) > policy.max_epsilon:
            raise RefusalError(Fault.OVER_BUDGET, f"the run would bring epsilon to {epsilon:.3g}, over max_epsilon.")

    def charge(self, run: str, title: str, noise: Noise | None) -> None:
        """Call this before the sum is sent. A retry costs nothing, since it sends the same sum with the same noise."""
        before = self.account(run)
        if noise is None:
            after = before.model_copy(update={"sent_without_noise": True})
        else:
            after = before.model_copy(update={"releases": before.releases | {title: noise.multiplier}})
            if composed(after.releases.values()) < noise.run_multiplier * (1 - MARGIN / 2):
                raise RefusalError(Fault.OVER_BUDGET, "the run would spend more than it declared.")
        if after != before:
            after.write_json(self.folder / f"{run}.json")
