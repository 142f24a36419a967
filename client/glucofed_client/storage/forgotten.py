"""forgotten.json: the patients whom `site forget` has erased, by pseudonym, so that they cannot come back."""

import hmac
import secrets
from pathlib import Path
from typing import Literal

from pydantic import Field

from glucofed.config.settings import Settings
from glucofed.errors import GlucofedError
from glucofed.utils.watching import WatchedFiles
from glucofed_client.storage.inventory import REMEDY, InventoryFile, LostStateError


class ForgottenError(GlucofedError):
    pass


def pseudonym(salt: str, patient: str) -> str:
    """It tells nothing to someone who cannot guess the id."""
    return hmac.new(salt.encode(), patient.encode(errors="surrogatepass"), "sha256").hexdigest()[:32]


class Forgotten(Settings):
    format: Literal[1] = 1
    salt: str = Field(default_factory=lambda: secrets.token_hex(16))
    pseudonyms: frozenset[str] = frozenset()

    def __contains__(self, patient: str) -> bool:
        return bool(self.pseudonyms) and pseudonym(self.salt, patient) in self.pseudonyms

    def refuse(self, patient: str) -> None:
        if patient in self:
            raise ForgottenError("This patient was erased, and the site takes no more of their data. Stop sending it.")


class ForgottenPatients:
    def __init__(self, file: Path, inventory: InventoryFile) -> None:
        self.file, self._inventory = file, inventory
        self._watched = WatchedFiles(self._read, file, inventory.file)

    def read(self) -> Forgotten:
        """The same object until the file changes."""
        return self._watched.content()

    def mark(self, patient: str, is_forgotten: bool) -> None:
        """The caller holds the site's lock for erasures."""
        before = self._read()
        own = {pseudonym(before.salt, patient)}
        pseudonyms = before.pseudonyms | own if is_forgotten else before.pseudonyms - own
        before.model_copy(update={"pseudonyms": pseudonyms}).write_json(self.file)
        self._inventory.take_stock()

    def _read(self) -> Forgotten:
        if not self._inventory.has(self.file):
            return Forgotten()
        try:
            return Forgotten.read_json(self.file)
        except GlucofedError as error:
            raise LostStateError(f"{error} {REMEDY}") from None
