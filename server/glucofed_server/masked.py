"""The coordinator's side of masking. A release takes two exchanges: the masked vectors, then the shares."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from glucofed.errors import RunFailedError
from glucofed.models.forecaster import Forecaster
from glucofed.protocol import fixed_point, identity, masking
from glucofed.protocol.layout import sum_shapes
from glucofed.protocol.requests import Keys, Masking, Release, Unmask, title
from glucofed.protocol.sums import Sum
from glucofed_server.federation import MAX_ATTEMPTS, Federation, Node, Nodes, Sample
from glucofed_server.journal import Journal
from glucofed_server.replies import DISCONNECTED, SILENT, Combine, Miss, Outcome, Results, split

BAD_ADVERT = Miss("its key for masking is not signed with its enrolled key")


@dataclass(kw_only=True)
class MaskedFederation(Federation):
    journal: Journal
    # By node and model. A refusal is kept too, or every round would be done twice for the sake of one site.
    _adverts: dict[tuple[Node, str], bytes | Miss] = field(default_factory=dict)
    _declined: dict[tuple[Node, str, str], Miss] = field(default_factory=dict)

    def exchange(self, request: Release, model: Forecaster, sample: Sample, combine: Combine) -> Outcome:
        # Once a site has given up shares it will not mask this release again, so the masked sum must outlast a crash.
        masked = self.journal.recall(f"{title(request)}-masked", lambda: self._masked_sum(request, model, sample))
        if not masked.answered:
            return masked
        words = masking.unmask(masked.total.arrays["masked"], self._shares(request, model, masked))
        try:
            total = fixed_point.decode(words, sum_shapes(request, model))
            if request.noise is None and total.patients < len(masked.answered):
                raise ValueError("it is over fewer patients than sites")
        except ValueError as error:
            raise RunFailedError(
                f"The masked sum of {title(request)} is faulty: {error}. Masking hides which of "
                f"{', '.join(masked.answered)} is at fault; privacy=none would show it."
            ) from None
        return replace(masked, total=combine([total]))

    def _masked_sum(self, request: Release, model: Forecaster, sample: Sample) -> Outcome:
        """Attempts go on until every member of a group has answered the same one."""
        online = self._online()
        results = self._absent(online)
        group = sample.of(self._willing(request, model, online, results), self.quorum)
        for _ in range(2 * MAX_ATTEMPTS):
            if len(group) < self.quorum:
                waiting = results | dict.fromkeys(group, Sum())
                back = self._worth_asking(waiting, self.quorum, self.sites, self._deadline())
                group = dict(sorted((group | self._willing(request, model, back, results)).items()))
            self._check(request, model, results | dict.fromkeys(group, Sum()))
            if not group:
                return Outcome.of(results)
            adverts = tuple(self._adverts[node, model.name] for node in group.values())
            attempt = request.model_copy(
                update={"masking": Masking.checked({"nonce": secrets.token_hex(16), "group": adverts})}
            )
            answers, misses = split(self._ask(attempt, model, group, self._deadline()))
            results |= misses
            if not misses:
                self._warn_of(results := results | answers)
                return Outcome.of(results, _add_masked)
            for name in (name for name, miss in misses.items() if miss not in (DISCONNECTED, SILENT)):
                self._declined[group[name], model.name, request.step] = misses[name]
            # A site that has restarted meanwhile stays in the group.
            back = {name: node for name, node in self._online().items() if misses.get(name) == DISCONNECTED}
            group = dict(
                sorted(({name: group[name] for name in answers} | self._willing(request, model, back, results)).items())
            )
        raise RunFailedError(f"The {request.step} step of {model.name} failed: sites kept dropping out of it.")

    def _willing(self, request: Release, model: Forecaster, nodes: Nodes, results: Results) -> Nodes:
        """Those that have given a key and have not declined the step. The causes of the others go in `results`."""
        if new := {name: node for name, node in nodes.items() if (node, model.name) not in self._adverts}:
            keys = Keys(**_about(request), noise=request.noise)
            for name, result in self._collect(keys, model, new, 0, new, arrays={}).items():
                if isinstance(result, Miss) and result in (DISCONNECTED, SILENT):
                    results[name] = result
                else:
                    self._adverts[new[name], model.name] = _advert(result, new[name], request.run)
        willing = {}
        for name, node in nodes.items():
            advert = self._declined.get((node, model.name, request.step)) or self._adverts.get((node, model.name))
            if isinstance(advert, bytes):
                willing[name] = node
                results.pop(name, None)
            elif advert is not None:
                results[name] = advert
        return willing

    def _shares(self, request: Release, model: Forecaster, masked: Outcome) -> dict[int, masking.Octets]:
        """A member that drops out now is still in the sum, since the others hold shares of its seed."""
        group, needed = masked.answered, masking.threshold(len(masked.answered))
        unmask = Unmask(**_about(request), release=title(request), members=len(group))
        members = {name: node for name, node in self._online().items() if name in group}
        sealed = {"sealed": masked.total.arrays["sealed"]}
        results = dict.fromkeys(group, DISCONNECTED) | self._collect(unmask, model, members, needed, group, sealed)
        answers, misses = split(results)
        if len(answers) < needed:
            causes = [f"  {name}: {miss.cause}" for name, miss in misses.items()]
            heading = f"Unmasking {title(request)} needs {needed} of its {len(group)} sites, and has {len(answers)}."
            raise RunFailedError("\n".join([heading, *causes]))
        return {group.index(name): answers[name].arrays["shares"] for name in list(answers)[:needed]}


def _add_masked(replies: Sequence[Sum]) -> Sum:
    """Unsigned integers wrap round, which is the arithmetic that the masks cancel in."""
    masked, sealed = (np.stack([reply.arrays[name] for reply in replies]) for name in ("masked", "sealed"))
    return Sum({"masked": masked.sum(axis=0), "sealed": sealed})


def _about(request: Release) -> dict[str, Any]:
    return {"run": request.run, "model": request.model, "seed": request.seed}


def _advert(result: Sum | Miss, node: Node, run: str) -> bytes | Miss:
    """Checked here as well as at the sites, or one bad key would have them all refuse."""
    if isinstance(result, Miss):
        return result
    advert = result.arrays["advert"].tobytes()
    try:
        peer = masking.read_advert(advert, run)
    except ValueError:
        return BAD_ADVERT
    # A simulated node has no enrolled key.
    return BAD_ADVERT if node.public_key and peer.fingerprint != identity.pem_fingerprint(node.public_key) else advert
