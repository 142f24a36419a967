"""Apple Health's export.xml, which holds all of a phone's health data, cut down to a CSV of the few kinds needed.

It is scanned as bytes, a piece at a time, and not parsed as XML. So its DOCTYPE is skipped unread, no entity is ever
expanded, and the malformed files that some versions of iOS wrote are read too.
"""

import io
import re
from collections.abc import Callable, Iterator
from functools import partial

from glucofed.errors import GlucofedError
from glucofed.records.tables.archive import check_file_size
from glucofed.records.tables.source import HEAD_BYTES, Source

MAX_EXPORT_BYTES = 8 * 2**30
PIECE_BYTES = 2**22
MAX_RECORD_BYTES = 2**16

SIGNATURE = re.compile(rb"(?:\xef\xbb\xbf)?\s*(?:<\?xml[^>]*>\s*)?(?:<!--[^>]*>\s*)?<(?:!DOCTYPE\s+)?HealthData[\s>\[]")
ROOT_AFTER_DOCTYPE = re.compile(rb">\s*<HealthData[\s>]")
RECORD_START, ROOT_END = b"<Record", b"</HealthData>"
WANTED = re.compile(rb'Identifier(BloodGlucose|InsulinDelivery|DietaryCarbohydrates)"')
KINDS = {b"BloodGlucose": b"glucose", b"InsulinDelivery": b"insulin", b"DietaryCarbohydrates": b"carbs"}
RECORD = re.compile(rb'<Record((?:\s+\w+="[^"]*")+)\s*(/?)>')
ATTRIBUTE = re.compile(rb'\s(\w+)="([^"]*)"')
METADATA = re.compile(rb'key="(HKInsulinDeliveryReason|HKWasUserEntered)"\s+value="(\w*)"')
NOT_IN_A_CELL = b'\t\r\n"'
TITLES = ("health_type", "app", "unit", "start", "end", "value", "reason", "typed")


def is_health_export(head: bytes) -> bool:
    return bool(SIGNATURE.match(head))


def health_records(name: str, read: Callable[[int], bytes], size_bytes: int) -> Source:
    _check_export_size(name, size_bytes)
    table, apps = io.BytesIO(), dict[bytes, int]()
    table.write("\t".join(TITLES).encode() + b"\n")
    for piece in _pieces(name, read):
        table.writelines(_rows(piece, apps))
        check_file_size(f"{name} (its glucose, insulin and carbs)", table.tell())
    return Source(name, table.getvalue())


def _pieces(name: str, read: Callable[[int], bytes]) -> Iterator[bytes]:
    """What follows the DOCTYPE, cut between records."""
    rest = read(PIECE_BYTES)
    size_bytes, root = len(rest), ROOT_AFTER_DOCTYPE.search(rest)
    if b"<!DOCTYPE" in rest[:HEAD_BYTES]:
        rest = rest[root.start() :] if root else b""
    for more in iter(partial(read, PIECE_BYTES), b""):
        _check_export_size(name, size_bytes := size_bytes + len(more))
        rest += more
        cut = rest.rfind(RECORD_START, -MAX_RECORD_BYTES)
        cut = cut if cut >= 0 else max(len(rest) - MAX_RECORD_BYTES, 0)
        yield rest[:cut]
        rest = rest[cut:]
    if not rest.rstrip().endswith(ROOT_END):
        raise GlucofedError(f"{name}: the XML is damaged or cut off. Export it again.")
    yield rest


def _rows(piece: bytes, apps: dict[bytes, int]) -> Iterator[bytes]:
    done = 0
    for wanted in WANTED.finditer(piece):
        start, done = piece.rfind(RECORD_START, done, wanted.start()), wanted.end()
        if start < 0:
            continue
        end = piece.find(RECORD_START, done, start + MAX_RECORD_BYTES)
        end = end if end >= 0 else start + MAX_RECORD_BYTES
        # A record that cannot be made out still gets its row, so that its loss is noted.
        record = RECORD.match(piece, start, end)
        fields = dict(ATTRIBUTE.findall(record[1])) if record else {b"value": b"?"}
        if record and record.end() < done:
            continue
        if record and not record[2]:
            fields.update(METADATA.findall(piece[record.end() : end].partition(b"</Record>")[0]))
        began, ended = fields.get(b"startDate", b""), fields.get(b"endDate", b"")
        cells = (
            KINDS[wanted[1]],
            # An app's name may hold its owner's, so only a number is kept.
            b"%d" % apps.setdefault(fields.get(b"sourceName", b"")[:100], len(apps)),
            re.sub(rb"(?:<|&lt;).*(?:>|&gt;)", b"", fields.get(b"unit", b"")[:60]),
            began,
            b"" if ended == began else ended,
            *(fields.get(key, b"") for key in (b"value", b"HKInsulinDeliveryReason", b"HKWasUserEntered")),
        )
        yield b"\t".join(cell.translate(None, NOT_IN_A_CELL) for cell in cells) + b"\n"


def _check_export_size(name: str, size_bytes: int) -> None:
    if size_bytes > MAX_EXPORT_BYTES:
        raise GlucofedError(f"{name}: larger than the limit of {MAX_EXPORT_BYTES >> 30} GB for Apple Health.")
