"""The outcome of each exchange, kept until the run ends.

All that the coordinator computes follows from these, so a resumed run replays them and is where it was, down to the
momentum of its optimiser. No site is asked anything twice.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from glucofed.arrays import from_safetensors, nest, to_safetensors, unnest
from glucofed.errors import GlucofedError
from glucofed.files import write_bytes
from glucofed.protocol.sums import Sum
from glucofed_server.replies import Outcome

FORMAT = 1
FOLDER = "exchanges"


@dataclass(frozen=True)
class Journal:
    folder: Path

    def recall(self, name: str, otherwise: Callable[[], Outcome]) -> Outcome:
        file = self.folder / f"{name}.safetensors"
        if file.exists():
            return _read(file)
        outcome = otherwise()
        write_bytes(file, _encode(outcome))
        return outcome


def _encode(outcome: Outcome) -> bytes:
    counts = [outcome.total.patients, outcome.total.synthetic_patients]
    header = {"format": FORMAT, "counts": counts, "answered": outcome.answered, "missed": outcome.missed}
    text = np.frombuffer(json.dumps(header).encode(), np.uint8)
    return to_safetensors({"header": text, **nest({"sum": outcome.total.arrays})})


def _read(file: Path) -> Outcome:
    try:
        arrays = from_safetensors(file.read_bytes())
        header = json.loads(arrays["header"].tobytes())
        if header["format"] != FORMAT:
            raise GlucofedError(f"{file} has format {header['format']!r}, which needs a later glucofed.")
        return Outcome(Sum(unnest(arrays, "sum"), *header["counts"]), tuple(header["answered"]), header["missed"])
    except (ValueError, KeyError, TypeError):
        raise GlucofedError(f"{file} is damaged. Start a new run.") from None
