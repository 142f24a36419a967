"""summed.json: each set of patients over which the site has sent a sum without noise. It holds only salted hashes."""

import hashlib
import secrets
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal, NamedTuple

from pydantic import Field

from glucofed.config.settings import Settings
from glucofed.utils.watching import FileVersion, file_version
from glucofed_client.storage.inventory import InventoryFile


class Member(NamedTuple):
    """Hashes of a patient's id, and of all their records."""

    person: str
    records: str


# By the hash of each patient's sensor readings, since an id may change.
PatientSet = dict[str, Member]


class SummedTable(Settings):
    """A table by group. Its parts are the groups that it showed, and all its other people together."""

    id: int
    step: str
    # The people of all sites in each part, and this site's by the hashes of their readings.
    sizes: tuple[int, ...]
    parts: tuple[tuple[str, ...], ...]


class Summed(Settings):
    format: Literal[1] = 1
    salt: str = Field(default_factory=lambda: secrets.token_hex(16))
    sets: tuple[PatientSet, ...] = ()
    tables: tuple[SummedTable, ...] = ()
    # After a restore that has lost what came later: until then, any set may have been summed.
    unknown_until_s: int | None = None

    def hashed(self, text: str) -> str:
        return hashlib.sha256(f"{self.salt} {text}".encode(errors="replace")).hexdigest()[:16]


@dataclass(frozen=True)
class SummedFile:
    file: Path
    inventory: InventoryFile

    def read(self) -> Summed:
        return _read(self.file, file_version(self.file)) if self.inventory.has(self.file) else Summed()

    def write(self, summed: Summed, **changes: Any) -> None:
        summed.model_copy(update=changes).write_json(self.file)
        self.inventory.take_stock()


@lru_cache(maxsize=1)
def _read(file: Path, version: FileVersion | None) -> Summed:
    """It is needed for every request, and changes about once in a run."""
    return Summed.read_json(file)
