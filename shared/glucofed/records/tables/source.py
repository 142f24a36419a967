"""A file as readers see it: a name for messages, and its text in whichever encoding it was saved."""

import codecs
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePath

from charset_normalizer import from_bytes

from glucofed.errors import GlucofedError
from glucofed.records.notes import DOSE_WORDS

HEAD_BYTES = 4096
# Those that exports come in. Of two that fit equally well, the earlier counts.
ENCODINGS = ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be", "cp1252", "cp1250", "gbk", "cp1251"]
# The library's measure of odd characters. Read as UTF-8, the zeros of UTF-16 give 4, and a few control codes less.
MAX_CHAOS = 3
NOT_ASCII = bytes(range(128, 256))
PLAIN_SPACING = {"\r\n": "\n", "\r": "\n", "\u00a0": " ", "\u202f": " "}
# What a byte-order mark becomes in a file that was opened in a Windows code page and saved again.
MISREAD_MARK = codecs.BOM_UTF8.decode("cp1252")


class UnrecognisedFileError(GlucofedError):
    """A file in which no record is found, as against an export that is damaged."""

    def __init__(self, message: str, mentions_doses: bool = False) -> None:
        super().__init__(message)
        self.mentions_doses = mentions_doses


class CutRowError(GlucofedError):
    """A table that is whole up to its last line."""


@dataclass(frozen=True)
class Source:
    name: str
    data: bytes
    # In a workbook. It may be the patient's name, so no message has it.
    sheet_title: str = ""

    def error(self, cause: str) -> GlucofedError:
        return GlucofedError(f"{self.name}: {cause}")

    def unrecognised(self, cause: str) -> UnrecognisedFileError:
        return UnrecognisedFileError(f"{self.name}: {cause}", self.mentions_doses)

    @property
    def mentions_doses(self) -> bool:
        """Whether the file's name or its first lines speak of insulin or carbs."""
        head = self.data[:HEAD_BYTES].replace(b"\0", b"").decode("latin-1")
        return bool(DOSE_WORDS.search(f"{PurePath(self.name).name} {head}"))

    @cached_property
    def text(self) -> str:
        """The content, with one kind of line ending and one kind of space."""
        encoding = _encoding(self.data)
        text = self.data.decode(encoding, "replace") if encoding else "\0"
        # A fitting encoding fails only on a last character that is cut off.
        is_cut = text.endswith("\ufffd")
        if "\0" in text or (is_cut and "\n" not in text):
            raise self.unrecognised("this is binary data, not a table. Export the records as CSV or xlsx.")
        if is_cut:
            raise self.error("the text is damaged or cut short. Export it again.")
        if not text or text.isspace():
            raise self.unrecognised("the file is empty. Export it again.")
        for old, new in PLAIN_SPACING.items():
            text = text.replace(old, new) if old[0] in text else text
        return text.lstrip("\ufeff").removeprefix(MISREAD_MARK).rstrip("\x1a")


def _encoding(data: bytes) -> str | None:
    # A last character that is cut off must not count against the encoding that the rest is in.
    whole = data.rstrip(NOT_ASCII).ljust(len(data) + len(data) % 2)
    fits = from_bytes(
        whole, threshold=MAX_CHAOS, cp_isolation=ENCODINGS, preemptive_behaviour=False, enable_fallback=False
    )
    # The library judges by letters, of which a table has few. It has even taken valid UTF-8 for a code page.
    tied = [fit.encoding for fit in fits if fit.chaos <= fits[0].chaos and fit.coherence >= fits[0].coherence]
    return "utf_8" if any(fit.encoding == "utf_8" for fit in fits) else min(tied, key=ENCODINGS.index, default=None)
