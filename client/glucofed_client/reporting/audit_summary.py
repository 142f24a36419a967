"""The site's status in its federation, and what its audit log says has left the hospital."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from glucofed.deployment.audit import AuditEntry, AuditLog, BrokenAuditError
from glucofed.protocol.faults import MEANINGS, Fault
from glucofed.protocol.kinds import KINDS
from glucofed.protocol.requests.base import AggregateRequest
from glucofed.utils.files import is_locked
from glucofed_client.adoption.listing import ModelStatus, model_statuses
from glucofed_client.storage.folder import Membership, SiteFolder

# What a reply contains, for each step that a request's title can name.
CONTENTS = {step: kind.contents for step, kind in KINDS.items()}
STEP = re.compile(rf"(?:.*-)?({'|'.join(CONTENTS)})(?:-[\da-f]+)*")
WITHOUT_SUMS = [step for step, kind in KINDS.items() if kind.is_supporting or not issubclass(kind, AggregateRequest)]
# Earlier runs are added up in one table.
LISTED_RUNS = 3


class Form(NamedTuple):
    """In which a sum has left."""

    has_noise: bool
    # 1 if it was not masked.
    sites: int
    # Whether it was a table in which the site had a row of its own.
    has_own_row: bool

    @classmethod
    def of(cls, request: AuditEntry) -> "Form":
        return cls(
            bool(request.get("noise_multiplier")), request.get("masked_among") or 1, bool(request.get("own_row"))
        )


class Delivery(NamedTuple):
    time: datetime
    candidates: int
    personal_models: int
    global_model: bool


@dataclass
class Sent:
    messages: int = 0
    size_bytes: int = 0


@dataclass
class RunSummary:
    started: datetime
    # Each key is a description of the content, and one of its protection.
    sent: dict[tuple[str, str], Sent] = field(default_factory=dict)
    refusals: Counter[str] = field(default_factory=Counter)


@dataclass
class AuditSummary:
    """`damage` says where the log stops being trustworthy. Nothing after that is listed."""

    joined: list[tuple[datetime, str]] = field(default_factory=list)
    runs: dict[str, RunSummary] = field(default_factory=dict)
    sums: Counter[Form] = field(default_factory=Counter)
    # By the run that made the model.
    deliveries: dict[str, list[Delivery]] = field(default_factory=dict)
    # When a restore or an accepted loss left the site without part of its state.
    losses: list[datetime] = field(default_factory=list)
    last_request: datetime | None = None
    entries: int = 0
    damage: str | None = None

    def listed_runs(self) -> list[tuple[str, RunSummary]]:
        """Each with its title, the newest first."""
        runs = list(self.runs.items())
        earlier, listed = [run for _, run in runs[:-LISTED_RUNS]], runs[-LISTED_RUNS:]
        titled = [(f"Run {name}, from", run) for name, run in reversed(listed)]
        if not earlier:
            return titled
        return [*titled, (f"{len(earlier)} earlier run{'s' * (len(earlier) > 1)}, from", together(earlier))]


def together(runs: Sequence[RunSummary]) -> RunSummary:
    total = RunSummary(runs[0].started)
    for run in runs:
        total.refusals += run.refusals
        for (content, protection), sent in run.sent.items():
            # Counts of sites and patients vary from run to run, and would each need a row.
            own = total.sent.setdefault((content, re.sub(r" among \d+ sites|, over .*", "", protection)), Sent())
            own.messages += sent.messages
            own.size_bytes += sent.size_bytes
    return total


@dataclass(frozen=True)
class FederationStatus:
    membership: Membership
    is_started: bool
    models: list[ModelStatus]
    audit: AuditSummary


def federation_status(site: SiteFolder) -> FederationStatus | None:
    """None for a site that has joined no federation."""
    if not site.membership_file.exists():
        return None
    return FederationStatus(
        site.membership(), is_locked(site.lock_file), model_statuses(site), summarise_audit(site.audit)
    )


def summarise_audit(log: AuditLog) -> AuditSummary:
    found, request = AuditSummary(), AuditEntry()
    try:
        for entry in log.entries():
            time, found.entries = datetime.fromisoformat(entry["time"]), entry["number"]
            if entry["event"] == "joined":
                found.joined.append((time, entry["coordinator"]))
            elif entry["event"] == "request":
                request, found.last_request = entry, time
            elif entry["event"] == "reply":
                _count(found.runs.setdefault(entry["run"] or "unknown", RunSummary(time)), found.sums, request, entry)
            elif entry["event"] == "delivery":
                delivery = Delivery(time, entry["candidates"], entry["personal_models"], entry["global_model"])
                found.deliveries.setdefault(entry["run"], []).append(delivery)
            elif entry.get("is_later_state_lost"):
                found.losses.append(time)
    except BrokenAuditError as error:
        found.damage = str(error)
    return found


def _count(run: RunSummary, sums: Counter[Form], request: AuditEntry, reply: AuditEntry) -> None:
    """A site answers one request at a time, so a reply belongs to the request before it."""
    if reply["decision"] == "refused":
        run.refusals[MEANINGS[Fault[reply["code"]]].partition(";")[0]] += 1
        return
    step = match[1] if (match := STEP.fullmatch(reply["request"] or "")) else ""
    protection = "" if step in WITHOUT_SUMS else _protection(request, reply)
    if protection:
        sums[Form.of(request)] += 1
    sent = run.sent.setdefault((CONTENTS.get(step, "A sum over patients"), protection), Sent())
    sent.messages += 1
    sent.size_bytes += reply["bytes"]


def _protection(request: AuditEntry, reply: AuditEntry) -> str:
    has_noise, sites, _ = Form.of(request)
    noise = "with noise" if has_noise else "no noise"
    if sites > 1:
        return f"Masked among {sites} sites, {noise}"
    return f"Not masked, {noise}" + (f", over {reply['patients']} patients" if "patients" in reply else "")
