"""Whom a global model has learnt from. The file lies beside the model's folder, and is never sent with the model."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np

from glucofed.errors import GlucofedError
from glucofed.models.storage import STARTER, model_folder
from glucofed.records.overlap import fingerprints, is_among
from glucofed.records.timeline import Timeline
from glucofed.utils.arrays import Arrays, Ints, from_safetensors, to_safetensors
from glucofed.utils.files import write_bytes

FORMAT = 1
FILE_NAME = "trained-on.safetensors"


@dataclass(frozen=True, eq=False)
class TrainedOn:
    """A simulation knows its patients' records, and a coordinator only the names of its sites."""

    fingerprints: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    sites: frozenset[str] = frozenset()
    # False if training began from a model of which this was not known.
    is_complete: bool = True

    def plus(self, timelines: Iterable[Timeline] = (), sites: Iterable[str] = ()) -> "TrainedOn":
        joined = np.unique(np.concatenate([self.fingerprints, *map(fingerprints, timelines)]))
        return TrainedOn(joined, self.sites.union(sites), self.is_complete)

    def includes(self, timeline: Timeline) -> bool:
        return is_among(timeline, self.fingerprints)

    def write(self, folder: Path) -> None:
        """`folder` is the one that holds `model/`."""
        header = json.dumps({"format": FORMAT, "sites": sorted(self.sites), "is_complete": self.is_complete})
        arrays: Arrays = {"header": np.frombuffer(header.encode(), np.uint8), "fingerprints": self.fingerprints}
        write_bytes(folder / FILE_NAME, to_safetensors(arrays))

    @staticmethod
    def read(folder: Path) -> "TrainedOn":
        file = folder / FILE_NAME
        if not file.is_file():
            return TrainedOn(is_complete=False)
        try:
            arrays = from_safetensors(file.read_bytes())
            header = json.loads(arrays["header"].tobytes())
            if header["format"] != FORMAT:
                raise GlucofedError(f"{file} has format {header['format']!r}, which needs a later glucofed.")
            known = np.unique(arrays["fingerprints"].astype(np.int64))
            return TrainedOn(known, frozenset(map(str, header["sites"])), bool(header["is_complete"]))
        except (ValueError, KeyError, TypeError, RecursionError):
            raise GlucofedError(f"{file} is damaged. Copy it again, or delete it.") from None

    @staticmethod
    def of_model(folder: Path) -> "TrainedOn":
        """A model that was copied out of its run folder leaves this knowledge behind."""
        path = model_folder(folder).absolute()
        return TrainedOn.read(path.parent) if path.name == "model" else TrainedOn(is_complete=False)


@cache
def starter_trained_on() -> TrainedOn:
    return TrainedOn.read(STARTER)
