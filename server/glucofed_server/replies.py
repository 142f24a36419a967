"""Judging one site's reply: a sum that can be added, or the reason that there is none."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from flwr.app import Message

from glucofed.arrays import Shapes, shapes
from glucofed.flower.messages import LOST
from glucofed.protocol.faults import Fault, fault_of
from glucofed.protocol.layout import RAW_TYPES
from glucofed.protocol.sums import Sum
from glucofed.protocol.wire import Packet, decode_sum

# Far above any real sum, and far enough below the range of a float32 that no weight overflows.
MAX_MAGNITUDE = 1e15


@dataclass(frozen=True)
class Miss:
    """The cause is always in our own words: nothing that a site wrote reaches a log or a report."""

    cause: str


Results = dict[str, Sum | Miss]
Combine = Callable[[Sequence[Sum]], Sum]

SILENT = Miss("no answer within timeout_s")
DISCONNECTED = Miss("it lost its connection")
ABSENT = Miss("it is not connected")
NO_PATIENTS = Miss(str(Fault.TOO_FEW_PATIENTS))


def judge(reply: Message | None, expected: Shapes) -> Sum | Miss:
    if reply is None:
        return SILENT
    if reply.has_error():
        return DISCONNECTED if reply.error.code == LOST else Miss(str(fault_of(reply)))
    try:
        total = decode_sum(Packet.of(reply.content))
    except ValueError:
        return Miss("its reply is malformed")
    if shapes(total.arrays) != expected:
        return Miss("its arrays have the wrong names or shapes")
    if any(array.dtype != RAW_TYPES.get(name, np.float64) for name, array in total.arrays.items()):
        return Miss("its reply is malformed")
    if expected.keys() <= RAW_TYPES.keys():
        return Sum(total.arrays)
    if not all((np.abs(array) < MAX_MAGNITUDE).all() for array in total.arrays.values()):
        return Miss("its sum holds NaN, infinite or absurd values")
    if not total.patients:
        return Miss("its sum is over zero patients")
    return total


def split(results: Results) -> tuple[dict[str, Sum], dict[str, Miss]]:
    """In the order of the names, since floating-point addition depends on its order."""
    ordered = sorted(results.items())
    answers = {name: result for name, result in ordered if isinstance(result, Sum)}
    return answers, {name: result for name, result in ordered if isinstance(result, Miss)}


def add_up(sums: Sequence[Sum]) -> Sum:
    return sum(sums, Sum())


@dataclass(frozen=True)
class Outcome:
    total: Sum
    answered: tuple[str, ...]
    # The cause, by site.
    missed: dict[str, str]

    @classmethod
    def of(cls, results: Results, combine: Combine = add_up) -> Self:
        answers, misses = split(results)
        return cls(combine(list(answers.values())), tuple(answers), {name: miss.cause for name, miss in misses.items()})
