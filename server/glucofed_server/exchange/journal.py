"""The result of each exchange, kept until the run ends.

Everything that the coordinator computes follows from these results. A resumed run replays them to restore its state,
including the optimiser's momentum, without repeating a finished exchange.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from glucofed.config.settings import Settings
from glucofed.errors import GlucofedError
from glucofed.privacy.sums import Sum
from glucofed.utils.arrays import from_safetensors, nest, to_safetensors, unnest
from glucofed.utils.files import remove, write_bytes
from glucofed_server.exchange.replies import ExchangeResult

FORMAT = 1
FOLDER = "exchanges"


class _Attempts(Settings):
    format: Literal[1] = 1
    count: int


@dataclass(frozen=True)
class Journal:
    folder: Path

    def load_or_run(self, name: str, otherwise: Callable[[], ExchangeResult]) -> ExchangeResult:
        if (file := self._file(name)).exists():
            return _read(file)
        result = otherwise()
        write_bytes(file, _encode(result))
        return result

    def has(self, name: str) -> bool:
        return self._file(name).exists()

    def discard(self, name: str) -> None:
        remove(self._file(name))

    def next_attempt(self) -> int:
        """Number a masked attempt. The numbers keep rising when the run is resumed."""
        file = self.folder / "attempts.json"
        count = 1 + (_Attempts.read_json(file).count if file.exists() else 0)
        _Attempts(count=count).write_json(file)
        return count

    def _file(self, name: str) -> Path:
        return self.folder / f"{name}.safetensors"


def _encode(result: ExchangeResult) -> bytes:
    counts = [result.total.patients, result.total.synthetic_patients]
    header = {"format": FORMAT, "counts": counts, "answered": result.answered, "missed": result.missed}
    text = np.frombuffer(json.dumps(header).encode(), np.uint8)
    return to_safetensors({"header": text, **nest({"sum": result.total.arrays})})


def _read(file: Path) -> ExchangeResult:
    try:
        arrays = from_safetensors(file.read_bytes())
        header = json.loads(arrays["header"].tobytes())
        if header["format"] != FORMAT:
            raise GlucofedError(f"{file} has format {header['format']!r}, which needs a later glucofed.")
        return ExchangeResult(
            Sum(unnest(arrays, "sum"), *header["counts"]), tuple(header["answered"]), header["missed"]
        )
    except (ValueError, KeyError, TypeError):
        raise GlucofedError(f"{file} is damaged. Start a new run.") from None
