"""The coordinator's side of secure aggregation. An aggregate takes two exchanges: the masked sums, then the shares."""

import secrets
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any, Self

import numpy as np

from glucofed.errors import RunFailedError
from glucofed.models.base import Forecaster
from glucofed.privacy import fixed_point, identity, masking
from glucofed.privacy.sums import Sum, add_up
from glucofed.protocol.requests.base import AggregateRequest, Masking
from glucofed.protocol.requests.masking import Count, Floor, Keys, Unmask
from glucofed.protocol.requests.tables import Census
from glucofed.utils.arrays import Arrays
from glucofed_server.exchange.federation import EVERYONE, MAX_ATTEMPTS, Federation, Node, Nodes, Sample
from glucofed_server.exchange.journal import Journal
from glucofed_server.exchange.replies import (
    BELOW_FLOOR,
    DISCONNECTED,
    NOISE_REQUIRED,
    TIMED_OUT,
    TOO_SIMILAR,
    Aggregator,
    ExchangeResult,
    Replies,
    SiteFailure,
    partition,
    stacked,
)

BAD_ADVERT = SiteFailure("its key for masking is not signed with its enrolled key")
BAD_SHARES = SiteFailure("the other sites cannot decrypt its shares for masking")


@dataclass(kw_only=True)
class MaskedFederation(Federation):
    journal: Journal
    # The keys are node and model. Refusals are cached too, or one refusing site would force a retry every round.
    _adverts: dict[tuple[Node, str], bytes | SiteFailure] = field(default_factory=dict)
    _declined: dict[tuple[Node, str, str], SiteFailure] = field(default_factory=dict)
    _barred: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, plain: Federation, journal: Journal) -> Self:
        """Every one of its sites must answer, and no other may."""
        parts = plain.grid, plain.sites, plain.quorum_config, plain.audit
        return cls(*parts, fewest_sites=len(plain.sites), is_closed=True, journal=journal)

    def exchange(
        self,
        request: AggregateRequest,
        model: Forecaster,
        sample: Sample,
        aggregate: Aggregator,
        arrays: Arrays | None = None,
    ) -> ExchangeResult:
        # A site that has revealed its shares will not send this aggregate again, so the masked total is saved first.
        name = f"{request.title}-masked"
        while True:
            masked = self.journal.load_or_run(name, lambda: self._masked_sum(request, model, sample, arrays))
            if not masked.answered:
                return masked
            if shares := self._shares(request, model, masked):
                return replace(masked, total=aggregate([_unmasked(request, model, masked, shares)]))
            # Each pass bars another site, so this ends.
            self.journal.discard(name)

    def count(self, request: Count, model: Forecaster) -> ExchangeResult:
        """The total of the patients. The sites that it misses are those whose policy finds them too few."""
        total = self.exchange(request, model, EVERYONE, add_up).total
        masked = self.journal.load_or_run(f"{request.title}-masked", lambda: ExchangeResult.of({}))
        members = {name: node for name, node in self._online().items() if name in masked.answered}
        floor, counts = Floor(**_request_fields(request)), {"counts": masked.total.arrays["counts"]}
        replies = dict.fromkeys(masked.answered, DISCONNECTED)
        verdicts = replies | self._collect(floor, model, members, self.quorum, masked.answered, counts)
        objecting = {
            name: reply for name, reply in partition(verdicts)[1].items() if reply in (BELOW_FLOOR, TOO_SIMILAR)
        }
        self._check(floor, model, verdicts | dict.fromkeys(objecting, Sum()))
        return replace(ExchangeResult.of(dict.fromkeys(masked.answered, Sum()) | objecting), total=total)

    def census(self, request: Census, model: Forecaster) -> Arrays:
        """What each site has sealed for the others."""
        sealed = self.journal.load_or_run(request.title, lambda: self._masked_sum(request, model, EVERYONE, None))
        return sealed.total.arrays

    def requiring_noise(self, request: Count, model: Forecaster) -> list[str]:
        """The sites whose policy allows no sum without it."""
        replies: Replies = {}
        self._available_sites(request, model, self._online(), replies)
        return [name for name, reply in replies.items() if reply == NOISE_REQUIRED]

    def forget_refusals(self) -> None:
        """With noise, a site may answer what it has refused without."""
        self._adverts.clear()
        self._declined.clear()

    def _masked_sum(
        self, request: AggregateRequest, model: Forecaster, sample: Sample, arrays: Arrays | None
    ) -> ExchangeResult:
        """Retry until every site in the group has answered the same attempt."""
        online = self._online()
        replies = self._absent(online)
        group = sample.of(self._available_sites(request, model, online, replies), self.quorum)
        for _ in range(2 * MAX_ATTEMPTS):
            if len(group) < self.quorum:
                waiting = replies | dict.fromkeys(group, Sum())
                back = self._worth_asking(waiting, self.quorum, self.sites, self._deadline())
                group = dict(sorted((group | self._available_sites(request, model, back, replies)).items()))
            self._check(request, model, replies | dict.fromkeys(group, Sum()))
            if not group:
                return ExchangeResult.of(replies)
            adverts = tuple(self._adverts[node, model.name] for node in group.values())
            fields = {"nonce": secrets.token_hex(16), "group": adverts, "number": self.journal.next_attempt()}
            attempt = request.model_copy(update={"masking": Masking.checked(fields)})
            answers, failures = partition(self._ask(attempt, model, group, self._deadline(), arrays))
            replies |= failures
            if not failures:
                self._warn_of(replies := replies | answers)
                return ExchangeResult.of(replies, _add_masked)
            for name in (name for name, failure in failures.items() if failure not in (DISCONNECTED, TIMED_OUT)):
                self._declined[group[name], model.name, request.step] = failures[name]
            # A site that has restarted meanwhile stays in the group.
            back = {name: node for name, node in self._online().items() if failures.get(name) == DISCONNECTED}
            group = dict(
                sorted(
                    (
                        {name: group[name] for name in answers} | self._available_sites(request, model, back, replies)
                    ).items()
                )
            )
        raise RunFailedError(f"The {request.step} step of {model.name} failed: sites kept dropping out of it.")

    def _available_sites(self, request: AggregateRequest, model: Forecaster, nodes: Nodes, replies: Replies) -> Nodes:
        """Return the sites that sent a key and have not refused this step. The others' failures go in `replies`."""
        if new := {name: node for name, node in nodes.items() if (node, model.name) not in self._adverts}:
            keys = Keys(**_request_fields(request), noise=request.noise)
            for name, reply in self._collect(keys, model, new, 0, new, arrays={}).items():
                if isinstance(reply, SiteFailure) and reply in (DISCONNECTED, TIMED_OUT):
                    replies[name] = reply
                else:
                    self._adverts[new[name], model.name] = _advert(reply, new[name], request.run)
        willing = {}
        for name, node in nodes.items():
            advert = self._declined.get((node, model.name, request.step)) or self._adverts.get((node, model.name))
            if name in self._barred:
                replies[name] = BAD_SHARES
            elif isinstance(advert, bytes):
                willing[name] = node
                replies.pop(name, None)
            elif advert is not None:
                replies[name] = advert
        return willing

    def _shares(
        self, request: AggregateRequest, model: Forecaster, masked: ExchangeResult
    ) -> dict[int, masking.Octets]:
        """The opened shares, by their holder's place. With none, a member was barred, and the attempt is void.

        A member that drops out now is still in the sum, since the others hold shares of its seed.
        """
        group, needed = masked.answered, masking.threshold(len(masked.answered))
        unmask = Unmask(**_request_fields(request), release=request.title, members=len(group))
        members = {name: node for name, node in self._online().items() if name in group}
        sealed = {"sealed": masked.total.arrays["sealed"]}
        replies = dict.fromkeys(group, DISCONNECTED) | self._collect(unmask, model, members, needed, group, sealed)
        answers, failures = partition(replies)
        unreadable = {
            name: [group[place] for place in np.flatnonzero(answer.arrays["unreadable"])]
            for name, answer in answers.items()
        }
        opened = [name for name in answers if not unreadable[name]]
        if len(opened) >= needed:
            return {group.index(name): answers[name].arrays["shares"] for name in opened}
        # One site's word bars nobody else. And a site that has opened its shares would join no other attempt.
        complaints = Counter(sender for name, senders in unreadable.items() for sender in senders if sender != name)
        faulty = {sender for sender, count in complaints.items() if 2 * count > len(group) - 1}
        if faulty and faulty.issuperset(opened):
            self._barred |= faulty
            return {}
        causes = [f"  {name}: {failure.cause}" for name, failure in failures.items()]
        causes += [
            f"  {name}: it cannot decrypt the shares of {', '.join(of)}" for name, of in unreadable.items() if of
        ]
        heading = f"Unmasking {request.title} needs {needed} of its {len(group)} sites, and has {len(opened)}."
        raise RunFailedError("\n".join([heading, *causes]))


def faulty_total(request: AggregateRequest, sites: Sequence[str], cause: str) -> RunFailedError:
    return RunFailedError(
        f"The masked sum of {request.title} is faulty: {cause}. Masking hides which of {', '.join(sites)} is at "
        "fault. A site sends no sum twice, so start a new run; privacy=none would show the site."
    )


def _unmasked(
    request: AggregateRequest, model: Forecaster, masked: ExchangeResult, shares: dict[int, masking.Octets]
) -> Sum:
    """If there are shares to spare, one holder's wrong shares can be passed over."""
    needed, total = masking.threshold(len(masked.answered)), None
    for holders in combinations(list(shares)[: needed + 1], needed):
        words = masking.unmask(masked.total.arrays["masked"], {place: shares[place] for place in holders})
        with suppress(ValueError):
            total = fixed_point.decode(words, request.sum_shapes(model))
            break
    if total is None:
        raise faulty_total(request, masked.answered, "the masks did not cancel")
    if request.noise is None and total.patients < len(masked.answered):
        raise faulty_total(request, masked.answered, "it is over fewer patients than sites")
    if request.noise is None and (cause := request.impossibility(model, total)):
        raise faulty_total(request, masked.answered, cause)
    return total


def _add_masked(sums: Sequence[Sum]) -> Sum:
    """Unsigned integers add modulo 2**64, which is the arithmetic in which the masks cancel."""
    return Sum({name: rows.sum(axis=0) if name == "masked" else rows for name, rows in stacked(sums).arrays.items()})


def _request_fields(request: AggregateRequest) -> dict[str, Any]:
    return {"run": request.run, "model": request.model, "seed": request.seed}


def _advert(reply: Sum | SiteFailure, node: Node, run: str) -> bytes | SiteFailure:
    """The coordinator checks each signed key too, because one bad key would make every site refuse the group."""
    if isinstance(reply, SiteFailure):
        return reply
    advert = reply.arrays["advert"].tobytes()
    try:
        peer = masking.read_advert(advert, run)
    except ValueError:
        return BAD_ADVERT
    # A simulated node has no enrolled key.
    return BAD_ADVERT if node.public_key and peer.fingerprint != identity.pem_fingerprint(node.public_key) else advert
