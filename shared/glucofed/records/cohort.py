"""Reading one patient, or a whole cohort, from files and folders."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from glucofed.errors import GlucofedError, suggest
from glucofed.files import safe_name
from glucofed.records.extract import Extract
from glucofed.records.layout import cohort_layout, data_files, own_name, published_patient
from glucofed.records.merge import merge
from glucofed.records.options import ReadOptions
from glucofed.records.readers import read_source
from glucofed.records.source import Source
from glucofed.records.timeline import Timeline

PathLike = str | os.PathLike[str]
MAX_ID_CHARACTERS = 200


@dataclass(frozen=True)
class Cohort:
    """The patients who could be read, by id, and the reason for each who could not."""

    timelines: dict[str, Timeline]
    left_out: dict[str, str] = field(default_factory=dict)


def read_cohort(
    path: PathLike, *, timezone: str | None = None, date_order: str | None = None, units: str | None = None
) -> Cohort:
    """Read a published layout, a table with a `patient` column, or a folder with one entry for each patient."""
    options = ReadOptions.parse(timezone, date_order, units)
    if not (layout := cohort_layout(Path(path).expanduser())):
        raise GlucofedError(f"No patient in {path}: it holds no data files. Give each patient a file or a sub-folder.")
    return _read_layout(layout, options)


def read_patient(
    *paths: PathLike,
    patient: str | None = None,
    timezone: str | None = None,
    date_order: str | None = None,
    units: str | None = None,
) -> Timeline:
    """Merge one patient's files and folders, or pick `patient` out of a cohort."""
    options = ReadOptions.parse(timezone, date_order, units)
    roots = [Path(path).expanduser() for path in paths]
    files = [file for root in roots for file in data_files(root)]
    if not files:
        raise GlucofedError(f"No data files in {', '.join(map(str, roots)) or 'the paths given'}.")
    if patient is not None:
        return _pick(patient, roots, options)
    published = {name for file in files if (name := published_patient(file))}
    _refuse_several(published)
    found = _extract(files, next(iter(published), own_name(roots[0])), options)
    _refuse_several(found)
    return merge(*found.popitem(), options.timezone)


def _refuse_several(patients: Iterable[str]) -> None:
    if len(names := sorted(patients, key=_natural_order)) > 1:
        raise GlucofedError(
            f"These files hold {len(names)} patients ({', '.join(names[:5])}{', ...' if len(names) > 5 else ''}). "
            "Pick one with --patient."
        )


def _pick(patient: str, roots: list[Path], options: ReadOptions) -> Timeline:
    layout: dict[str, list[Path]] = {}
    for root in roots:
        for name, paths in cohort_layout(root).items():
            layout.setdefault(name, []).extend(paths)
    cohort = _read_layout({patient: layout[patient]} if patient in layout else layout, options)
    if patient in cohort.left_out:
        raise GlucofedError(cohort.left_out[patient])
    if patient not in cohort.timelines:
        cause = suggest(patient, cohort.timelines) if cohort.timelines else " ".join(cohort.left_out.values())
        raise GlucofedError(f"There is no patient '{patient}' in these files. {cause}")
    return cohort.timelines[patient]


def _read_layout(layout: dict[str, list[Path]], options: ReadOptions) -> Cohort:
    extracts: dict[str, list[Extract]] = {}
    cohort = Cohort({})
    for name, paths in layout.items():
        try:
            found = _extract([file for path in paths for file in data_files(path)], name, options)
        except GlucofedError as error:
            cohort.left_out[name] = str(error)
            continue
        if not found:
            cohort.left_out[name] = f"{paths[0]}: the folder holds no data files."
        for patient, own in found.items():
            extracts.setdefault(patient, []).extend(own)
    for patient in sorted(extracts.keys() - cohort.left_out.keys(), key=_natural_order):
        try:
            if len(safe_name(patient)) > MAX_ID_CHARACTERS:
                raise GlucofedError(f"the id is too long to name a folder (over {MAX_ID_CHARACTERS} characters).")
            cohort.timelines[patient] = merge(patient, extracts.pop(patient), options.timezone)
        except GlucofedError as error:
            cohort.left_out[patient] = str(error)
    return cohort


def _extract(files: list[Path], default_patient: str, options: ReadOptions) -> dict[str, list[Extract]]:
    """The extracts of files that lie together. Those without a `patient` column join the one patient who is named."""
    pairs = [pair for file in files for pair in read_source(Source.open(file), options).items()]
    named = {patient for patient, _ in pairs if patient is not None}
    owner = named.pop() if len(named) == 1 else default_patient
    found: dict[str, list[Extract]] = {}
    for patient, extract in pairs:
        found.setdefault(patient or owner, []).append(extract)
    return found


def _natural_order(name: str) -> tuple[str, str]:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name), name
