"""One exchange: a request goes to the sites, and one sum comes back. Every wait has a deadline and a quorum."""

import time
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from flwr.app import Message
from flwr.serverapp import Grid

from glucofed.deployment.audit import AuditLog
from glucofed.errors import RunFailedError
from glucofed.models.forecaster import Forecaster
from glucofed.models.spec import model_arrays
from glucofed.progress import LOGGER, report_progress
from glucofed.protocol.layout import sum_shapes
from glucofed.protocol.requests import Deliver, Request, title
from glucofed.protocol.sums import Sum
from glucofed.protocol.wire import MESSAGE_TYPE, Packet, encode_request
from glucofed_server.plan import Patience
from glucofed_server.replies import ABSENT, DISCONNECTED, NO_PATIENTS, SILENT, Miss, judge

# A site that restarts is asked again, but one that keeps doing so does not hold up the run.
MAX_ATTEMPTS = 3
# After this many deadlines missed in a row, a site is passed over until it reconnects.
MAX_SILENCES = 2
LOOK_FOR_SITES_EVERY_S = 0.2

Results = dict[str, Sum | Miss]


@dataclass(frozen=True)
class Outcome:
    total: Sum
    answered: tuple[str, ...]
    # The cause, by site.
    missed: dict[str, str]


@dataclass(frozen=True)
class _Node:
    node_id: int
    connected_at: str


Nodes = dict[str, _Node]


@dataclass
class Federation:
    grid: Grid
    sites: Sequence[str]
    patience: Patience
    audit: AuditLog | None = None
    _silences: Counter[_Node] = field(default_factory=Counter)
    _warned: dict[str, Miss] = field(default_factory=dict)

    def gather(self) -> None:
        """Give every site time to connect, so that a run does not begin with the quickest quorum."""
        if len(self._online().keys() & self.sites) < len(self.sites):
            stage = "Waiting for sites"
            report_progress(stage, 0, detail=f"(up to wait_s={self.patience.wait_s:g})")
            online = self._await(lambda names: set(self.sites) <= set(names), self.patience.wait_s)
            report_progress(stage, 1, detail=f"({len(online)} of {len(self.sites)} connected)")
            if len(online) < (self.patience.min_sites or 0):
                self._fail("The run cannot begin", dict.fromkeys(online, Sum()) | self._absent(online))

    def exchange(self, request: Request, model: Forecaster, fraction: float = 1.0, seed: int = 0) -> Outcome:
        quorum, online = self.patience.min_sites or 0, self._online()
        results = self._collect(request, model, _sample(online, fraction, quorum, seed), quorum)
        results = self._absent(online) | results
        answers, misses = _split(results)
        if len(answers) < quorum or (not quorum and {*misses.values()} - {NO_PATIENTS}):
            self._fail(f"The {request.step} step of {model.name} failed", results)
        if quorum:
            self._warn_of(results)
        return _outcome(results)

    def deliver(self, request: Deliver, model: Forecaster) -> Outcome:
        """There is no quorum: a site that misses this can be given the model later."""
        online = {name: node for name, node in self._online().items() if name in self.sites}
        return _outcome(self._absent(online) | self._collect(request, model, online, quorum=0))

    def _collect(self, request: Request, model: Forecaster, first: Nodes, quorum: int) -> Results:
        deadline = time.monotonic() + self.patience.timeout_s
        results = self._ask(request, model, first, deadline)
        for _ in range(MAX_ATTEMPTS - 1):
            if not (again := self._worth_asking(results, quorum, deadline)):
                break
            results |= self._ask(request, model, again, deadline)
        return results

    def _worth_asking(self, results: Results, quorum: int, deadline: float) -> Nodes:
        """Sites that dropped out and are back. Short of a quorum, also any that connect in time."""
        hopeful = {name for name, result in results.items() if result == DISCONNECTED}
        if (lacking := quorum - len(_split(results)[0])) > 0:
            hopeful |= set(self.sites) - results.keys()
        left_s = deadline - time.monotonic()
        if not hopeful or len(hopeful) < lacking or left_s <= 0:
            return {}
        online = self._await(lambda names: len(hopeful & set(names)) >= lacking, min(self.patience.wait_s, left_s))
        back = {name: node for name, node in online.items() if name in hopeful}
        return back if len(back) >= lacking else {}

    def _ask(self, request: Request, model: Forecaster, nodes: Nodes, deadline: float) -> Results:
        results: Results = {}
        if not nodes:
            return results
        packet, left_s = encode_request(request, model_arrays(model)), max(deadline - time.monotonic(), 0.1)
        self._record("request", request, packet, sites=list(nodes))
        content, expected = packet.content(), sum_shapes(request, model)
        messages = [Message(content, node.node_id, MESSAGE_TYPE, ttl=left_s) for node in nodes.values()]
        replies = {m.metadata.src_node_id: m for m in self.grid.send_and_receive(messages, timeout=left_s)}
        for name, node in nodes.items():
            result = results[name] = judge(replies.get(node.node_id), expected)
            self._silences[node] = self._silences[node] + 1 if result == SILENT else 0
            if isinstance(result, Miss):
                self._record("reply", request, None, site=name, decision="missed", cause=result.cause)
            else:
                sent = Packet.of(replies[node.node_id].content)
                self._record("reply", request, sent, site=name, decision="accepted", patients=result.patients)
        return results

    def _online(self) -> Nodes:
        nodes = {node.name: _Node(node.node_id, node.last_activated_at) for node in self.grid.get_nodes()}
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
        for name, result in results.items():
            if isinstance(result, Miss) and self._warned.get(name) != result:
                LOGGER.warning("Going on without %s: %s.", name, result.cause)
                self._warned[name] = result
            elif isinstance(result, Sum) and name in self._warned:
                del self._warned[name]
                LOGGER.warning("%s is taking part again.", name)

    def _fail(self, what: str, results: Results) -> None:
        answers, misses = _split(results)
        if self.patience.min_sites:
            what += f": it needs {self.patience.min_sites} sites (min_sites), and has {len(answers)}"
        else:
            misses = {name: miss for name, miss in misses.items() if miss != NO_PATIENTS}
        raise RunFailedError(
            "\n".join([f"{what}.", *(f"  {name}: {miss.cause}" for name, miss in misses.items())][:21])
        )

    def _record(self, event: str, request: Request, packet: Packet | None, **details: Any) -> None:
        if self.audit is not None:
            fingerprint = packet.fingerprint() if packet else {}
            self.audit.record(event, run=request.run, request=title(request), **details, **fingerprint)


def _sample(nodes: Nodes, fraction: float, at_least: int, seed: int) -> Nodes:
    names, count = list(nodes), max(round(fraction * len(nodes)), at_least, 1)
    drawn = np.random.default_rng(seed).permutation(len(names))[:count]
    return {names[index]: nodes[names[index]] for index in sorted(drawn)}


def _split(results: Results) -> tuple[dict[str, Sum], dict[str, Miss]]:
    """In the order of the names, since floating-point addition depends on its order."""
    ordered = sorted(results.items())
    answers = {name: result for name, result in ordered if isinstance(result, Sum)}
    return answers, {name: result for name, result in ordered if isinstance(result, Miss)}


def _outcome(results: Results) -> Outcome:
    answers, misses = _split(results)
    return Outcome(sum(answers.values(), Sum()), tuple(answers), {name: miss.cause for name, miss in misses.items()})
