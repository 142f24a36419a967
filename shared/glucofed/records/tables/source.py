"""A file as readers see it: a name for messages, and its text in whichever encoding it was saved."""

import codecs
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePath

from glucofed.errors import GlucofedError
from glucofed.records.notes import DOSE_WORDS

HEAD_BYTES = 4096
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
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
        try:
            text = self._decode()
        except UnicodeDecodeError:
            raise self.error("the text is damaged or cut short. Export it again.") from None
        if "\0" in text:
            raise self.unrecognised("this is binary data, not a table. Export the records as CSV or xlsx.")
        if not text or text.isspace():
            raise self.unrecognised("the file is empty. Export it again.")
        for old, new in PLAIN_SPACING.items():
            text = text.replace(old, new) if old[0] in text else text
        return text.lstrip("\ufeff").removeprefix(MISREAD_MARK).rstrip("\x1a")

    def _decode(self) -> str:
        for mark, encoding in BYTE_ORDER_MARKS.items():
            if self.data.startswith(mark):
                return self.data.decode(encoding)
        # UTF-16 without a mark shows as a zero in every other byte.
        head = self.data[:400]
        for zeros, others, encoding in ((head[1::2], head[::2], "utf-16-le"), (head[::2], head[1::2], "utf-16-be")):
            if zeros.count(0) > 0.8 * len(zeros) and others.count(0) == 0:
                return self.data.decode(encoding)
        try:
            return self.data.decode("utf-8")
        except UnicodeDecodeError:
            # Times and numbers are ASCII in every Windows code page, so the choice among them changes no record.
            return self.data.decode("cp1252", errors="replace")
