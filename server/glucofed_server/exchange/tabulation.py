"""Tables by group over some sites: their terms, their census, and then the masked sums."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from glucofed.errors import RunFailedError
from glucofed.groups.description import Description
from glucofed.groups.grouping import Grouping
from glucofed.groups.suppression import MIN_PEOPLE
from glucofed.groups.tables import GroupTables, exact_tables, noised_tables
from glucofed.models.base import Forecaster
from glucofed.models.provenance import Privacy
from glucofed.models.spec import ModelSpec
from glucofed.privacy.accounting import multiplier_for
from glucofed.privacy.sums import Sum, add_up
from glucofed.protocol.faults import Fault
from glucofed.protocol.requests.base import NOISE_SHARE, Noise
from glucofed.protocol.requests.tables import Census, Conclude, Tabulate, Terms
from glucofed.records.attributes import SITE
from glucofed.utils.arrays import Arrays
from glucofed.utils.progress import LOGGER
from glucofed_server.config import QuorumConfig
from glucofed_server.exchange.federation import EVERYONE, Federation, NoQuorumError
from glucofed_server.exchange.journal import Journal
from glucofed_server.exchange.masked import MaskedFederation
from glucofed_server.exchange.replies import NOISE_REQUIRED, TOO_SIMILAR, ExchangeResult, stacked

NO_MODEL = ModelSpec(name="persistence")
# A site that is still busy must not hold up the result, or a Ctrl-C.
CONCLUDE_WAIT_S = 10
# Where a site needs noise that nobody has asked for. Half of a run's epsilon leaves it most of its budget for training.
UNASKED_NOISE = Privacy(mode="dp", epsilon=4, delta=1e-5)
NEEDS_NOISE = {
    NOISE_REQUIRED.cause: "requires it",
    TOO_SIMILAR.cause: "finds that the patients differ too little from those of an earlier table",
}


@dataclass(frozen=True)
class Tabulated:
    tables: GroupTables
    total: Sum
    sites: list[str]
    # Whether it has `UNASKED_NOISE`.
    has_unasked_noise: bool = False


@dataclass(frozen=True)
class Tabulation:
    kind: type[Tabulate]
    run: str
    federation: Federation
    journal: Journal
    by: Sequence[Grouping]
    noise: Noise | None = None
    fewest_sites: int = 1
    is_held_out: bool = False
    # Whether the coordinator has the total of all these sites already.
    is_total_known: bool = False

    def with_noise_if_needed(self) -> Tabulated:
        """It is needed if a site's policy requires it, or if so few people differ from those of an earlier table."""
        try:
            return self.tabulated()
        except NoQuorumError as error:
            causes = {name: cause for name, cause in error.missed.items() if cause in NEEDS_NOISE}
            if self.noise or not causes:
                raise
        reasons = "; ".join(f"{name} {NEEDS_NOISE[cause]}" for name, cause in causes.items())
        whose = "held-out figures" if self.is_held_out else "figures"
        note = f"The {whose} have noise, with epsilon {UNASKED_NOISE.epsilon:g}: {reasons}."
        LOGGER.warning("%s", note)
        found = replace(self, noise=whole_budget(UNASKED_NOISE)).tabulated()
        tables = found.tables.model_copy(update={"group_notes": [note, *found.tables.group_notes]})
        return replace(found, tables=tables, has_unasked_noise=True)

    def tabulated(self) -> Tabulated:
        """Raises RunFailedError if there is no table."""
        terms = self.journal.load_or_run(self._terms.title, self.ask_terms)
        sites, sharing = list(terms.answered), sharing_sites(terms)
        self._check(terms, sharing)
        by, notes = list(self.by), [f"{name} is not in the tables: {cause}." for name, cause in terms.missed.items()]
        # A single site that does not share needs another to hide behind.
        named = sharing[:-1] if len(sites) - len(sharing) == 1 else sharing
        if any(grouping.attribute == SITE for grouping in by):
            by = [Grouping(attribute=SITE, levels=tuple(named))] * bool(named)
            by += [grouping for grouping in self.by if grouping.attribute != SITE]
            notes += _unnamed_notes([name for name in sites if name not in named], sharing)
        fewest = max(MIN_PEOPLE, int(terms.total.arrays["min_patients"].max()))
        if fewest > MIN_PEOPLE and by and not self.noise:
            notes.append(f"A site's min_patients raises the smallest group to {fewest} people.")
        fields = self._fields | {"by": by, "earlier": _earlier(terms.total.arrays), "fewest_people": fewest}
        request = self.kind.checked(fields).model_copy(update={"noise": self.noise})
        masked = MaskedFederation.of(self.federation.among(sites), self.journal)
        census = {} if self.noise else masked.census(Census.checked(fields | {"serves": request.step}), self._model)
        exchange = partial(masked.exchange, request, self._model, EVERYONE, add_up, census)
        total = self.journal.load_or_run(request.title, exchange).total
        return Tabulated(_tables(request, total.arrays).model_copy(update={"group_notes": notes}), total, sites)

    def ask_terms(self) -> ExchangeResult:
        return self.federation.tell(self._terms, self._model, stacked)

    def _check(self, terms: ExchangeResult, sharing: Sequence[str]) -> None:
        sites, missed = terms.answered, terms.missed
        if len(sites) < self.fewest_sites:
            raise NoQuorumError(f"The tables need {self.fewest_sites} of the sites, and have {len(sites)}", missed)
        if NOISE_REQUIRED.cause in missed.values():
            raise NoQuorumError("The tables need noise", missed)
        if len(missed) == 1 and self.is_total_known:
            raise NoQuorumError("Tables without one site would reveal its result by subtraction", missed)
        if len(sites) == 1 and not sharing:
            raise NoQuorumError("The tables would be those of one site", missed | {sites[0]: str(Fault.SITE_RESULT)})

    @property
    def _model(self) -> Forecaster:
        return NO_MODEL.untrained(seed=0)

    @property
    def _fields(self) -> dict[str, Any]:
        return {"run": self.run, "model": NO_MODEL, "seed": 0, "is_held_out": self.is_held_out}

    @property
    def _terms(self) -> Terms:
        return Terms.checked(self._fields | {"noise": self.noise, "serves": self.kind.model_fields["step"].default})


def conclude(federation: Federation, run: str, description: Description | None = None) -> None:
    """The sites delete their copies of the data. A site that misses this does so after two more runs."""
    request = Conclude(run=run, model=NO_MODEL, seed=0)
    if description is not None:
        stated = {"synthetic": description.synthetic, "has_noise": description.left_out is None}
        request = request.model_copy(update=stated | {"everyone": description.groups[0]})
    replace(federation, quorum_config=QuorumConfig(timeout_s=CONCLUDE_WAIT_S)).tell(request, NO_MODEL.untrained(seed=0))


def whole_budget(privacy: Privacy) -> Noise | None:
    if privacy.epsilon is None or privacy.delta is None:
        return None
    multiplier = multiplier_for(privacy.epsilon, privacy.delta)
    return Noise(multiplier=multiplier, run_multiplier=multiplier)


def sharing_sites(terms: ExchangeResult) -> list[str]:
    """Those whose policy lets a result for the site alone leave."""
    answers = terms.total.arrays.get("shares_site_results", ())
    return [name for name, shares in zip(terms.answered, answers, strict=True) if shares]


def _unnamed_notes(unnamed: Sequence[str], sharing: Sequence[str]) -> list[str]:
    declining = ", ".join(name for name in unnamed if name not in sharing)
    notes = [f"There is no row for {declining}, where the policy has share_site_results off."] * bool(declining)
    return notes + [
        f"Nor is there one for {name}, or subtraction would give it." for name in unnamed if name in sharing
    ]


def _earlier(terms: Arrays) -> dict[int, list[int]]:
    tables: dict[int, list[int]] = {}
    for rows in terms["earlier"].tolist():
        own = defaultdict[int, list[int]](list)
        for table_id, size in (row for row in rows if row[1]):
            own[table_id].append(size)
        tables |= own
    return tables


def _tables(request: Tabulate, total: Arrays) -> GroupTables:
    try:
        if request.noise is None:
            return exact_tables(request.by, request.measures, total)
        noise_sd = request.noise.multiplier * math.sqrt(total[NOISE_SHARE])
        return noised_tables(request.by, request.measures, total, noise_sd)
    except (ValueError, IndexError, ArithmeticError):
        raise RunFailedError("The sites' sums give no tables: one of them is faulty.") from None
