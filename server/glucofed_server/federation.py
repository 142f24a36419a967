"""One exchange: a request goes to the sites, and one sum comes back. Every wait has a deadline and a quorum."""

import time
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from flwr.app import Message
from flwr.serverapp import Grid

from glucofed.arrays import Arrays
from glucofed.deployment.audit import AuditLog
from glucofed.errors import RunFailedError
from glucofed.models.forecaster import Forecaster
from glucofed.models.spec import model_arrays
from glucofed.progress import LOGGER, report_progress
from glucofed.protocol.layout import reply_shapes
from glucofed.protocol.requests import Deliver, Release, Request, title
from glucofed.protocol.sums import Sum
from glucofed.protocol.wire import MESSAGE_TYPE, Packet, encode_request
from glucofed_server.plan import Patience
from glucofed_server.replies import (
    ABSENT,
    DISCONNECTED,
    NO_PATIENTS,
    SILENT,
    Combine,
    Miss,
    Outcome,
    Results,
    judge,
    split,
)

# A site that restarts is asked again, but one that keeps doing so does not hold up the run.
MAX_ATTEMPTS = 3
# After this many deadlines missed in a row, a site is passed over until it reconnects.
MAX_SILENCES = 2
LOOK_FOR_SITES_EVERY_S = 0.2


@dataclass(frozen=True)
class Node:
    node_id: int
    connected_at: str
    public_key: bytes


Nodes = dict[str, Node]


@dataclass(frozen=True)
class Sample:
    fraction: float = 1.0
    seed: int = 0
    at_most: int | None = None

    def of(self, nodes: Nodes, at_least: int) -> Nodes:
        names, wanted = list(nodes), round(self.fraction * len(nodes))
        count = max(min(wanted, self.at_most or wanted), at_least, 1)
        drawn = np.random.default_rng(self.seed).permutation(len(names))[:count]
        return {names[index]: nodes[names[index]] for index in sorted(drawn)}


@dataclass
class Federation:
    grid: Grid
    sites: Sequence[str]
    patience: Patience
    audit: AuditLog | None = None
    # The quorum where `patience` sets none.
    fewest_sites: int = 0
    _silences: Counter[Node] = field(default_factory=Counter)
    _warned: dict[str, Miss] = field(default_factory=dict)

    @property
    def quorum(self) -> int:
        return max(self.patience.min_sites or 0, self.fewest_sites)

    def gather(self) -> None:
        """Give every site time to connect, so that a run does not begin with the quickest quorum."""
        if len(self._online().keys() & self.sites) < len(self.sites):
            stage = "Waiting for sites"
            report_progress(stage, 0, detail=f"(up to wait_s={self.patience.wait_s:g})")
            online = self._await(lambda names: set(self.sites) <= set(names), self.patience.wait_s)
            report_progress(stage, 1, detail=f"({len(online)} of {len(self.sites)} connected)")
            if len(online) < self.quorum:
                self._fail("The run cannot begin", dict.fromkeys(online, Sum()) | self._absent(online))

    def exchange(self, request: Release, model: Forecaster, sample: Sample, combine: Combine) -> Outcome:
        online = self._online()
        asked = sample.of(online, self.quorum)
        results = self._absent(online) | self._collect(request, model, asked, self.quorum, self.sites)
        self._check(request, model, results)
        self._warn_of(results)
        return Outcome.of(results, combine)

    def deliver(self, request: Deliver, model: Forecaster) -> Outcome:
        """There is no quorum: a site that misses this can be given the model later."""
        online = {name: node for name, node in self._online().items() if name in self.sites}
        return Outcome.of(self._absent(online) | self._collect(request, model, online, 0, self.sites))

    def _collect(
        self,
        request: Request,
        model: Forecaster,
        first: Nodes,
        quorum: int,
        eligible: Collection[str],
        arrays: Arrays | None = None,
    ) -> Results:
        deadline = self._deadline()
        results = self._ask(request, model, first, deadline, arrays)
        for _ in range(MAX_ATTEMPTS - 1):
            if not (again := self._worth_asking(results, quorum, eligible, deadline)):
                break
            results |= self._ask(request, model, again, deadline, arrays)
        return results

    def _worth_asking(self, results: Results, quorum: int, eligible: Collection[str], deadline: float) -> Nodes:
        """Sites that dropped out and are back. Short of a quorum, also any that connect in time."""
        hopeful = {name for name, result in results.items() if result == DISCONNECTED}
        if (lacking := quorum - len(split(results)[0])) > 0:
            hopeful |= {name for name in eligible if results.get(name, ABSENT) == ABSENT}
        left_s = deadline - time.monotonic()
        if not hopeful or len(hopeful) < lacking or left_s <= 0:
            return {}
        online = self._await(lambda names: len(hopeful & set(names)) >= lacking, min(self.patience.wait_s, left_s))
        back = {name: node for name, node in online.items() if name in hopeful}
        return back if len(back) >= lacking else {}

    def _deadline(self) -> float:
        return time.monotonic() + self.patience.timeout_s

    def _check(self, request: Request, model: Forecaster, results: Results) -> None:
        """Without `min_sites`, every site that has patients must answer."""
        answers, misses = split(results)
        if len(answers) < self.quorum or (not self.patience.min_sites and {*misses.values()} - {NO_PATIENTS}):
            self._fail(f"The {request.step} step of {model.name} failed", results)

    def _ask(
        self, request: Request, model: Forecaster, nodes: Nodes, deadline: float, arrays: Arrays | None = None
    ) -> Results:
        """The request goes with the model's arrays, unless others are given."""
        results: Results = {}
        if not nodes:
            return results
        packet = encode_request(request, model_arrays(model) if arrays is None else arrays)
        left_s = max(deadline - time.monotonic(), 0.1)
        self._record("request", request, packet, sites=list(nodes))
        content, expected = packet.content(), reply_shapes(request, model)
        messages = [Message(content, node.node_id, MESSAGE_TYPE, ttl=left_s) for node in nodes.values()]
        replies = {m.metadata.src_node_id: m for m in self.grid.send_and_receive(messages, timeout=left_s)}
        for name, node in nodes.items():
            result = results[name] = judge(replies.get(node.node_id), expected)
            self._silences[node] = self._silences[node] + 1 if result == SILENT else 0
            if isinstance(result, Miss):
                self._record("reply", request, None, site=name, decision="missed", cause=result.cause)
            else:
                sent = Packet.of(replies[node.node_id].content)
                self._record("reply", request, sent, site=name, decision="accepted", **result.counts())
        return results

    def _online(self) -> Nodes:
        nodes = {
            node.name: Node(node.node_id, node.last_activated_at, node.public_key) for node in self.grid.get_nodes()
        }
        return {name: nodes[name] for name in sorted(nodes) if self._silences[nodes[name]] < MAX_SILENCES}

    def _absent(self, online: Collection[str]) -> Results:
        connected = {node.name for node in self.grid.get_nodes()} if len(online) < len(self.sites) else set()
        return {name: SILENT if name in connected else ABSENT for name in self.sites if name not in online}

    def _await(self, enough: Callable[[Collection[str]], bool], wait_s: float) -> Nodes:
        deadline = time.monotonic() + wait_s
        while not enough(online := self._online()) and time.monotonic() < deadline:
            time.sleep(LOOK_FOR_SITES_EVERY_S)
        return online

    def _warn_of(self, results: Results) -> None:
        """Once for each change, and not in every round."""
        if not self.patience.min_sites:
            return
        for name, result in results.items():
            if isinstance(result, Miss) and self._warned.get(name) != result:
                LOGGER.warning("Going on without %s: %s.", name, result.cause)
                self._warned[name] = result
            elif isinstance(result, Sum) and name in self._warned:
                del self._warned[name]
                LOGGER.warning("%s is taking part again.", name)

    def _fail(self, what: str, results: Results) -> None:
        answers, misses = split(results)
        if self.patience.min_sites or len(answers) < self.quorum:
            setting = " (min_sites)" if self.quorum == self.patience.min_sites else ""
            what += f": it needs {self.quorum} sites{setting}, and has {len(answers)}"
        else:
            misses = {name: miss for name, miss in misses.items() if miss != NO_PATIENTS}
        raise RunFailedError(
            "\n".join([f"{what}.", *(f"  {name}: {miss.cause}" for name, miss in misses.items())][:21])
        )

    def _record(self, event: str, request: Request, packet: Packet | None, **details: Any) -> None:
        if self.audit is not None:
            fingerprint = packet.fingerprint() if packet else {}
            self.audit.record(event, run=request.run, request=title(request), **details, **fingerprint)
