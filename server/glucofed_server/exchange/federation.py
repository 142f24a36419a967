"""One exchange: a request goes to the sites, and a total comes back. Every wait has a deadline and a quorum."""

import math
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
from glucofed.models.base import Forecaster
from glucofed.models.spec import model_arrays
from glucofed.privacy.sums import Sum, add_up
from glucofed.protocol.requests.base import AggregateRequest, Request
from glucofed.protocol.requests.fitting import Train
from glucofed.protocol.wire import MESSAGE_TYPE, Packet, encode_request
from glucofed.utils.arrays import Arrays
from glucofed.utils.progress import LOGGER, report_progress
from glucofed.utils.seeds import derive_seed
from glucofed_server.config import QuorumConfig
from glucofed_server.exchange.replies import (
    ABSENT,
    DISCONNECTED,
    NO_PATIENTS,
    TIMED_OUT,
    Aggregator,
    ExchangeResult,
    Replies,
    SiteFailure,
    added_up,
    check_reply,
    partition,
)

# A site that restarts is asked again, but one that keeps doing so does not hold up the run.
MAX_ATTEMPTS = 3
# After missing this many deadlines in a row, a site is skipped until it reconnects.
MAX_TIMEOUTS = 2
LOOK_FOR_SITES_EVERY_S = 0.2
# A sum can take a megabyte, so in a simulation of thousands of sites they are added up after so many.
SITES_AT_ONCE = 256


class NoQuorumError(RunFailedError):
    def __init__(self, what: str, missed: dict[str, str]) -> None:
        super().__init__("\n".join([f"{what}.", *(f"  {name}: {cause}" for name, cause in missed.items())][:21]))
        self.missed = missed


@dataclass(frozen=True)
class Node:
    node_id: int
    connected_at: str
    public_key: bytes


Nodes = dict[str, Node]


@dataclass(frozen=True)
class Sample:
    """Over successive turns, every site is drawn once before any is drawn a second time."""

    fraction: float = 1.0
    seed: int = 0
    at_most: int | None = None
    turn: int = 0

    def of(self, nodes: Nodes, at_least: int) -> Nodes:
        names, count = list(nodes), self._count(len(nodes), at_least)
        cycle, turn = divmod(self.turn, self.turns_for_all(len(nodes), at_least))
        order = np.random.default_rng(derive_seed(self.seed, cycle)).permutation(len(names))
        return {names[index]: nodes[names[index]] for index in sorted(np.roll(order, -turn * count)[:count])}

    def turns_for_all(self, sites: int, at_least: int) -> int:
        return max(math.ceil(sites / self._count(sites, at_least)), 1)

    def _count(self, sites: int, at_least: int) -> int:
        wanted = round(self.fraction * sites)
        return max(min(wanted, self.at_most or wanted), at_least, 1)


EVERYONE = Sample()


@dataclass
class Federation:
    grid: Grid
    sites: Sequence[str]
    quorum_config: QuorumConfig
    audit: AuditLog | None = None
    # The quorum where `quorum_config` sets none.
    fewest_sites: int = 0
    # Whether the strategy clips or outvotes each site's update, so that a long one need not be refused.
    has_defence: bool = False
    # Whether a connected site that is not among `sites` is kept out.
    is_closed: bool = False
    _timeouts: Counter[Node] = field(default_factory=Counter)
    _warned: dict[str, SiteFailure] = field(default_factory=dict)
    _has_waited: bool = False

    @property
    def quorum(self) -> int:
        return max(self.quorum_config.min_sites or 0, self.fewest_sites)

    def wait_for_sites(self) -> None:
        """Give every site time to connect, so that a run does not begin with only the fastest sites."""
        has_waited, self._has_waited = self._has_waited, True
        if not has_waited and len(self._online().keys() & self.sites) < len(self.sites):
            stage = "Waiting for sites"
            report_progress(stage, 0, detail=f"(up to wait_s={self.quorum_config.wait_s:g})")
            online = self._await(lambda names: set(self.sites) <= set(names), self.quorum_config.wait_s)
            report_progress(stage, 1, detail=f"({len(online)} of {len(self.sites)} connected)")
            if len(online) < self.quorum:
                self._fail("The run cannot begin", dict.fromkeys(online, Sum()) | self._absent(online))

    def exchange(
        self,
        request: AggregateRequest,
        model: Forecaster,
        sample: Sample,
        aggregate: Aggregator,
        arrays: Arrays | None = None,
    ) -> ExchangeResult:
        online = self._online()
        asked = sample.of(online, self.quorum)
        replies, names = self._absent(online), list(asked)
        while aggregate is add_up and len(names) > SITES_AT_ONCE:
            batch, names = {name: asked[name] for name in names[:SITES_AT_ONCE]}, names[SITES_AT_ONCE:]
            replies = added_up(replies | self._collect(request, model, batch, 0, (), arrays))
        answered = partition(replies)[0]
        last, eligible = {name: asked[name] for name in names}, {*self.sites} - (asked.keys() - {*names})
        replies |= self._collect(request, model, last, self.quorum - len(answered), eligible, arrays)
        self._check(request, model, replies)
        self._warn_of(replies)
        return ExchangeResult.of(replies, aggregate)

    def tell(self, request: Request, model: Forecaster, aggregate: Aggregator = add_up) -> ExchangeResult:
        """For a request that is answered with no sum. There is no quorum, so any site may miss it."""
        online = {name: node for name, node in self._online().items() if name in self.sites}
        return ExchangeResult.of(self._absent(online) | self._collect(request, model, online, 0, self.sites), aggregate)

    def among(self, sites: Sequence[str]) -> "Federation":
        """Just these sites, without masks or a quorum."""
        waits = QuorumConfig(wait_s=self.quorum_config.wait_s, timeout_s=self.quorum_config.timeout_s)
        return Federation(self.grid, sites, waits, self.audit, is_closed=True, _timeouts=self._timeouts)

    def _collect(
        self,
        request: Request,
        model: Forecaster,
        first: Nodes,
        quorum: int,
        eligible: Collection[str],
        arrays: Arrays | None = None,
    ) -> Replies:
        deadline = self._deadline()
        replies = self._ask(request, model, first, deadline, arrays)
        for _ in range(MAX_ATTEMPTS - 1):
            if not (again := self._worth_asking(replies, quorum, eligible, deadline)):
                break
            replies |= self._ask(request, model, again, deadline, arrays)
        return replies

    def _worth_asking(self, replies: Replies, quorum: int, eligible: Collection[str], deadline: float) -> Nodes:
        """Find the sites that have reconnected. If the quorum is not met, also wait for absent sites to connect."""
        expected = {name for name, reply in replies.items() if reply == DISCONNECTED}
        if (lacking := quorum - len(partition(replies)[0])) > 0:
            expected |= {name for name in eligible if replies.get(name, ABSENT) == ABSENT}
        left_s = deadline - time.monotonic()
        if not expected or len(expected) < lacking or left_s <= 0:
            return {}
        online = self._await(
            lambda names: len(expected & set(names)) >= lacking, min(self.quorum_config.wait_s, left_s)
        )
        back = {name: node for name, node in online.items() if name in expected}
        return back if len(back) >= lacking else {}

    def _deadline(self) -> float:
        return time.monotonic() + self.quorum_config.timeout_s

    def _check(self, request: Request, model: Forecaster, replies: Replies) -> None:
        """Without `min_sites`, every site that has patients must answer."""
        answers, failures = partition(replies)
        if len(answers) < self.quorum or (not self.quorum_config.min_sites and {*failures.values()} - {NO_PATIENTS}):
            self._fail(f"The {request.step} step of {model.name} failed", replies)

    def _ask(
        self, request: Request, model: Forecaster, nodes: Nodes, deadline: float, arrays: Arrays | None = None
    ) -> Replies:
        """The request goes with the model's arrays, unless others are given."""
        replies: Replies = {}
        if not nodes:
            return replies
        packet = encode_request(request, model_arrays(model) if arrays is None else arrays)
        left_s = max(deadline - time.monotonic(), 0.1)
        self._record("request", request, packet, sites=list(nodes))
        content, expected = packet.content(), request.reply_shapes(model)
        messages = [Message(content, node.node_id, MESSAGE_TYPE, ttl=left_s) for node in nodes.values()]
        received = {m.metadata.src_node_id: m for m in self.grid.send_and_receive(messages, timeout=left_s)}
        for name, node in nodes.items():
            reply = replies[name] = self._if_possible(request, model, check_reply(received.get(node.node_id), expected))
            self._timeouts[node] = self._timeouts[node] + 1 if reply == TIMED_OUT else 0
            if isinstance(reply, SiteFailure):
                self._record("reply", request, None, site=name, decision="missed", cause=reply.cause)
            else:
                sent = Packet.of(received[node.node_id].content)
                self._record("reply", request, sent, site=name, decision="accepted", **reply.counts())
        return replies

    def _if_possible(self, request: Request, model: Forecaster, reply: Sum | SiteFailure) -> Sum | SiteFailure:
        """A masked reply has no count, and only the total can be checked."""
        if isinstance(reply, Sum) and reply.patients and not (self.has_defence and isinstance(request, Train)):
            cause = request.impossibility(model, reply)
            return reply if cause is None else SiteFailure(cause)
        return reply

    def _online(self) -> Nodes:
        nodes = {
            node.name: Node(node.node_id, node.last_activated_at, node.public_key) for node in self.grid.get_nodes()
        }
        names = nodes.keys() & self.sites if self.is_closed else nodes.keys()
        return {name: nodes[name] for name in sorted(names) if self._timeouts[nodes[name]] < MAX_TIMEOUTS}

    def _absent(self, online: Collection[str]) -> Replies:
        connected = {node.name for node in self.grid.get_nodes()} if len(online) < len(self.sites) else set()
        return {name: TIMED_OUT if name in connected else ABSENT for name in self.sites if name not in online}

    def _await(self, enough: Callable[[Collection[str]], bool], wait_s: float) -> Nodes:
        deadline = time.monotonic() + wait_s
        while not enough(online := self._online()) and time.monotonic() < deadline:
            time.sleep(LOOK_FOR_SITES_EVERY_S)
        return online

    def _warn_of(self, replies: Replies) -> None:
        """Warn when a site drops out or returns, and not in every round."""
        if not self.quorum_config.min_sites:
            return
        for name, reply in replies.items():
            if isinstance(reply, SiteFailure) and self._warned.get(name) != reply:
                LOGGER.warning("Going on without %s: %s.", name, reply.cause)
                self._warned[name] = reply
            elif isinstance(reply, Sum) and name in self._warned:
                del self._warned[name]
                LOGGER.warning("%s is taking part again.", name)

    def _fail(self, what: str, replies: Replies) -> None:
        answers, failures = partition(replies)
        if self.quorum_config.min_sites or len(answers) < self.quorum:
            setting = " (min_sites)" if self.quorum == self.quorum_config.min_sites else ""
            what += f": it needs {self.quorum} sites{setting}, and has {len(answers)}"
        else:
            failures = {name: failure for name, failure in failures.items() if failure != NO_PATIENTS}
        raise NoQuorumError(what, {name: failure.cause for name, failure in failures.items()})

    def _record(self, event: str, request: Request, packet: Packet | None, **details: Any) -> None:
        if self.audit is not None:
            fingerprint = packet.audit_details() if packet else {}
            self.audit.record(event, run=request.run, request=request.title, **details, **fingerprint)
