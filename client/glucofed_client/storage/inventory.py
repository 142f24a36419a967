"""inventory.json: which of the files that nothing can replace the site has had, so that the loss of one is noticed."""

from pathlib import Path
from typing import Literal

from glucofed.config.settings import Settings
from glucofed.deployment.audit import AuditLog
from glucofed.errors import GlucofedError

CONSEQUENCES = {
    "readings.db": "Without it, posted records are gone and deleted ones are back.",
    "forgotten.json": "Without it, erased patients are back.",
    "policy.yaml": "Without it, excluded patients take part again.",
    "summed.json": "Without it, a new sum may differ from an earlier one in a single patient, and so reveal them.",
}
REMEDY = "Put it back, run `glucofed site restore`, or go on without what is lost by `glucofed site accept-loss`."


class LostStateError(GlucofedError):
    pass


class Inventory(Settings):
    format: Literal[1] = 1
    files: frozenset[str]


class InventoryFile:
    def __init__(self, folder: Path) -> None:
        self.folder, self.file = folder, folder / "inventory.json"

    def has(self, file: Path) -> bool:
        """False only for a file that the site never had."""
        if file.exists():
            return True
        if file.name in self._expected():
            raise LostStateError(f"{file} is missing. {CONSEQUENCES[file.name]} {REMEDY}")
        return False

    def require_all(self) -> None:
        for name in CONSEQUENCES:
            self.has(self.folder / name)

    def missing(self) -> list[str]:
        return sorted(self._expected() - self._present())

    def take_stock(self) -> None:
        self._write(self._expected() | self._present())

    def write_off(self) -> None:
        self._write(self._present())

    def _present(self) -> set[str]:
        return {name for name in CONSEQUENCES if (self.folder / name).exists()}

    def _expected(self) -> set[str]:
        if self.file.exists():
            return set(Inventory.read_json(self.file).files)
        # A folder from before there was an inventory shows by its other files what it has had.
        audit = AuditLog(self.folder).file
        has_had = {
            "readings.db": all((self.folder / name).exists() for name in ("serve.lock", "token")),
            "forgotten.json": audit.exists() and b'"event": "forget"' in audit.read_bytes(),
            "policy.yaml": all((self.folder / name).exists() for name in ("site.json", "site.key")),
        }
        return {name for name, is_expected in has_had.items() if is_expected}

    def _write(self, files: set[str]) -> None:
        if not self.file.exists() or files != self._expected():
            Inventory(files=frozenset(files)).write_json(self.file)
