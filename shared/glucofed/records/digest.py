"""The hash of a run's data. It is built on a sum over patients, so their order and their sites do not change it."""

import hashlib
from collections.abc import Iterable

import numpy as np

from glucofed.records.channels import Channel
from glucofed.records.timeline import Series, Timeline
from glucofed.utils.arrays import Floats

DIGEST_SHAPE = (16,)


def records_digest(timeline: Timeline) -> str:
    """Of all that a model can see of the patient. Their id is no part of it."""
    channels = [_digest(timeline[channel]) for channel in Channel]
    local_s = timeline.local_s(timeline.glucose.time_s)
    others = [_digest(timeline.flags), timeline.basal_ends_s.tolist(), hashlib.sha256(local_s.tobytes()).hexdigest()]
    return hashlib.sha256(repr([channels, others]).encode()).hexdigest()


def digest_terms(records: str, secret: str = "") -> Floats:
    """The patient's share. A site adds a secret, or anybody who holds a record could test whether it is in the sum."""
    digest = hashlib.sha256(f"{secret} {records}".encode()).digest()
    return np.frombuffer(digest, "<u2").astype(float)


def summed_digest(total: Floats) -> str:
    return hashlib.sha256(total.round().astype("<i8").tobytes()).hexdigest()


def cohort_digest(timelines: Iterable[Timeline]) -> str:
    return summed_digest(sum(map(digest_terms, map(records_digest, timelines)), np.zeros(DIGEST_SHAPE)))


def _digest(series: Series) -> str:
    return hashlib.sha256(series.time_s.tobytes() + series.value.tobytes()).hexdigest()
