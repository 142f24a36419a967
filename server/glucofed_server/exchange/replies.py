"""Judging one site's reply: a sum that can be added, or the reason that there is none."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from flwr.app import Message

from glucofed.flower.messages import LOST
from glucofed.privacy.sums import Sum, add_up
from glucofed.protocol.faults import Fault, fault_of
from glucofed.protocol.requests.base import RAW_TYPES
from glucofed.protocol.wire import Packet, decode_sum
from glucofed.utils.arrays import Shapes, shapes

# Far above any real sum, and far enough below the range of a float32 that no weight overflows.
MAX_MAGNITUDE = 1e15


@dataclass(frozen=True)
class SiteFailure:
    """The cause is always in our own words: nothing that a site wrote reaches a log or a report."""

    cause: str


Replies = dict[str, Sum | SiteFailure]
Aggregator = Callable[[Sequence[Sum]], Sum]

TIMED_OUT = SiteFailure("no answer within timeout_s")
DISCONNECTED = SiteFailure("it lost its connection")
ABSENT = SiteFailure("it is not connected")
NO_PATIENTS = SiteFailure(str(Fault.TOO_FEW_PATIENTS))
BELOW_FLOOR, TOO_SIMILAR = SiteFailure(str(Fault.BELOW_FLOOR)), SiteFailure(str(Fault.TOO_SIMILAR))
NOISE_REQUIRED = SiteFailure(str(Fault.NOISE_REQUIRED))


def check_reply(reply: Message | None, expected: Shapes) -> Sum | SiteFailure:
    if reply is None:
        return TIMED_OUT
    if reply.has_error():
        return DISCONNECTED if reply.error.code == LOST else SiteFailure(str(fault_of(reply)))
    try:
        total = decode_sum(Packet.of(reply.content))
    except ValueError:
        return SiteFailure("its reply is malformed")
    if shapes(total.arrays) != expected:
        return SiteFailure("its arrays have the wrong names or shapes")
    if any(array.dtype != RAW_TYPES.get(name, np.float64) for name, array in total.arrays.items()):
        return SiteFailure("its reply is malformed")
    if expected.keys() <= RAW_TYPES.keys():
        return Sum(total.arrays)
    if not all((np.abs(array) < MAX_MAGNITUDE).all() for array in total.arrays.values()):
        return SiteFailure("its sum holds NaN, infinite or absurd values")
    if not total.patients:
        return SiteFailure("its sum is over zero patients")
    return total


def partition(replies: Replies) -> tuple[dict[str, Sum], dict[str, SiteFailure]]:
    """Split the replies into sums and failures, sorted by site because floating-point addition depends on order."""
    ordered = sorted(replies.items())
    answers = {name: reply for name, reply in ordered if isinstance(reply, Sum)}
    return answers, {name: reply for name, reply in ordered if isinstance(reply, SiteFailure)}


def stacked(sums: Sequence[Sum]) -> Sum:
    """Each array gets a row for each site."""
    return Sum({name: np.stack([own.arrays[name] for own in sums]) for first in sums[:1] for name in first.arrays})


def added_up(replies: Replies) -> Replies:
    """The same total in less memory: the first site that answered gets all of it, and the others an empty sum."""
    answers = partition(replies)[0]
    return replies | dict.fromkeys(answers, Sum()) | {first: add_up(answers.values()) for first in list(answers)[:1]}


@dataclass(frozen=True)
class ExchangeResult:
    total: Sum
    answered: tuple[str, ...]
    # Why each of the other sites gave no sum.
    missed: dict[str, str]

    @classmethod
    def of(cls, replies: Replies, aggregate: Aggregator = add_up) -> Self:
        answers, failures = partition(replies)
        return cls(
            aggregate(list(answers.values())),
            tuple(answers),
            {name: failure.cause for name, failure in failures.items()},
        )
