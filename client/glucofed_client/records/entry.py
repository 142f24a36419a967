"""Reading one entry of the data folder, such as a patient's sub-folder, so that each file costs only itself."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import partial

from glucofed.errors import GlucofedError
from glucofed.records.cohort import CohortReader, is_passed_over, owner_of, passed_over_note
from glucofed.records.layout import DataFile
from glucofed.records.merging.future import latest_present_s
from glucofed.records.notes import Note
from glucofed.records.readers import Contents
from glucofed.records.tables.source import CutRowError, Source
from glucofed.utils.progress import LOGGER
from glucofed_client.records.cuts import Reading, judged
from glucofed_client.storage.forgotten import Forgotten

# A file that has not changed for this long is no longer being written.
SETTLES_AFTER_S = 300


@dataclass
class EntryRead:
    # By the file's path within the data folder. A file at fault has its last good reading.
    readings: dict[str, Reading] = field(default_factory=dict)
    faults: dict[DataFile, str] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    # All whom the entry names, with those who were erased.
    named: set[str] = field(default_factory=set)
    # When to read it again, even if it has not changed.
    settles_at_s: float | None = None


def read_entry(
    reader: CohortReader, entry: str, files: Sequence[DataFile], good: dict[str, Reading], forgotten: Forgotten
) -> EntryRead:
    found, (read, errors) = EntryRead(), _read_files(reader, files)
    earlier = {patient for reading in good.values() for patient in reading}
    # The one file that names the patient may be among those that cannot be read.
    owner = owner_of(read.values(), earlier.pop() if errors and len(earlier) == 1 else entry)
    offset = datetime.now(reader.options.timezone).utcoffset() or timedelta()
    latest_wall_s = latest_present_s() + max(int(offset.total_seconds()), 0)
    for file in files:
        path, error = "/".join(file.parts), errors.get(file)
        if file in read:
            new = _by_patient(read[file], owner)
            found.named |= new.keys()
            new = {patient: own for patient, own in new.items() if patient not in forgotten}
            settles_at_s = _modified_s(file) + SETTLES_AFTER_S
            cause = str(error).removeprefix(f"{file.name}: ").removesuffix(".") if error else None
            verdict = judged(new, good.get(path, {}), cause, settles_at_s <= time.time(), latest_wall_s)
            found.readings[path] = verdict.reading
            if verdict.fault:
                found.faults[file] = f"{file.name}: {verdict.fault}."
            if verdict.may_settle:
                found.settles_at_s = settles_at_s
        elif error is not None:
            # A zip or a folder that cannot be opened stands for all that was in it.
            kept = {name: own for name, own in good.items() if f"{name}/".startswith(f"{path}/".lstrip("/"))}
            found.readings |= kept
            if kept or not read or not is_passed_over(file, error):
                found.faults[file] = str(error)
            else:
                found.notes.append(passed_over_note(file, error))
    return found


def _read_files(
    reader: CohortReader, files: Sequence[DataFile]
) -> tuple[dict[DataFile, Contents], dict[DataFile, GlucofedError]]:
    """A table that is cut in its last row is in both: with its error, and with its whole rows."""
    try:
        read, errors = reader.read_files(files)
        for file in (file for file, error in errors.items() if isinstance(error, CutRowError)):
            whole_rows = replace(file, open=partial(_whole_rows, file))
            for contents in reader.read_files([whole_rows])[0].values():
                read[file] = contents
    except Exception:
        LOGGER.exception("Reading %s failed.", files[0].name)
        return {}, {
            file: GlucofedError(f"{file.name}: glucofed failed to read it. Its log says why.") for file in files
        }
    return read, errors


def _whole_rows(file: DataFile) -> Source:
    source = file.open()
    return replace(source, data=source.text[: source.text.rfind("\n") + 1].encode())


def _by_patient(contents: Contents, owner: str) -> Reading:
    found: Reading = {}
    for patient, extract in contents.extracts:
        found.setdefault(patient or owner, []).append(extract)
    return found


def _modified_s(file: DataFile) -> float:
    try:
        return file.on_disk.stat().st_mtime
    except OSError:
        return time.time()
