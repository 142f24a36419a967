"""Whether files are one person's. They are merged only on evidence, since a mixed record looks like any other."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from glucofed.errors import GlucofedError
from glucofed.records.channels import Channel
from glucofed.records.file_names import is_patients_folder, path_signs
from glucofed.records.merging.merge_log import MergeLog
from glucofed.records.signs import ONE_PATIENT_FILE, Sign
from glucofed.records.timeline import MAX_GAP_MIN
from glucofed.records.units import DAY_S, MINUTE_S
from glucofed.utils.arrays import Ints

# The first of these that any file has is the backbone. Other files add to it, as a pump's adds to a sensor's.
BACKBONES = (Channel.GLUCOSE, Channel.BOLUS, Channel.FINGERSTICK)
MIN_SHARED_READINGS = 12
# How far apart two neighbouring readings of one person usually are at most.
NOISE_MG_DL, DRIFT_MG_DL_PER_MIN = 15, 1


class _Meeting(NamedTuple):
    """Of two files whose records are neighbours in time."""

    one: int
    other: int
    gap_s: float
    shares_readings: bool
    runs_on: bool


class _People:
    """The files, by number, in groups that are each known to be one person's."""

    def __init__(self, groups: Ints) -> None:
        self.groups = groups.copy()

    def join(self, one: int, other: int) -> None:
        self.groups[self.groups == self.groups[other]] = self.groups[one]

    def join_equal(self, keys: Iterable[tuple[int, Hashable]]) -> None:
        first: dict[Hashable, int] = {}
        for file, key in keys:
            self.join(first.setdefault(key, file), file)

    def apart(self, files: Iterable[int]) -> list[int]:
        """A file of each group."""
        return sorted({self.groups[file]: file for file in sorted(files, reverse=True)}.values())


def check_one_person(records: pd.DataFrame, merge_log: MergeLog) -> None:
    extracts = merge_log.extracts
    of_source, files = pd.factorize(np.array([extract.origin.file for extract in extracts], object))
    if len(files) < 2 or records.empty:
        return
    file_of_record = of_source[records.source.to_numpy()]
    years = dict.fromkeys(range(len(files)), range(0)) | _years(records, file_of_record)
    paths, people = path_signs(list(files), list(years.values())), _People(np.arange(len(files)))
    signs = [
        (of_source[at], extract.origin.format, sign) for at, extract in enumerate(extracts) for sign in extract.signs
    ]
    is_backbone = next(
        filter(np.any, ((records.kind == kind).to_numpy() for kind in BACKBONES)), np.zeros(len(records), bool)
    )
    meetings = _meetings(records[is_backbone], file_of_record[is_backbone])

    # Two hospitals may both have a patient 1.
    people.join_equal((file, (sign, paths[file].folder)) for file, _, sign in signs if sign.startswith(Sign.ID))
    people.join_equal((file, sign) for file, _, sign in signs if sign.startswith(Sign.VOUCHED))
    for meeting in meetings:
        if meeting.shares_readings:
            people.join(meeting.one, meeting.other)

    # Only that evidence outweighs a difference in ids or names. Each format writes a name in its own way.
    names: dict[str, dict[int, str]] = {"": {at: path.person for at, path in enumerate(paths) if path.person}}
    for file, format_name, sign in signs:
        if sign.startswith(Sign.NAME):
            names.setdefault(format_name, {})[file] = sign
    for by_file in names.values():
        known = _People(people.groups)
        known.join_equal(by_file.items())
        _refuse_several([files[at] for at in known.apart(by_file)], "{} and {} name different people")

    if is_patients_folder(list(files)):
        return
    people.join_equal((file, sign) for file, _, sign in signs if not sign.startswith(Sign.ID))
    people.join_equal((at, path.person or (path.words, path.counters)) for at, path in enumerate(paths))
    for one, other, gap_s, _, runs_on in meetings:
        if runs_on or (gap_s <= DAY_S and paths[one].stem == paths[other].stem):
            people.join(one, other)
    apart = people.apart(np.unique(file_of_record[is_backbone]).tolist())
    _refuse_several([files[at] for at in apart], "nothing shows that {} and {} are one person's")


def _years(records: pd.DataFrame, file_of_record: Ints) -> dict[int, range]:
    ends_s = records.time_s.groupby(file_of_record).agg(["min", "max"])
    years = ends_s.to_numpy().astype("datetime64[s]").astype("datetime64[Y]").astype(int) + 1970
    return {file: range(first, last + 1) for file, (first, last) in zip(ends_s.index, years, strict=True)}


def _meetings(records: pd.DataFrame, file_of_record: Ints) -> list[_Meeting]:
    order = np.argsort(records.time_s.to_numpy(), kind="stable")
    files = file_of_record[order]
    at = np.flatnonzero(np.diff(files))
    gap_s, apart = (np.abs(np.diff(records[column].to_numpy()[order])[at]) for column in ("time_s", "value"))
    are_readings = bool((records.kind == Channel.GLUCOSE).any())
    pairs = pd.DataFrame(
        {
            "one": np.minimum(files[at], files[at + 1]),
            "other": np.maximum(files[at], files[at + 1]),
            "gap_s": gap_s,
            "at_once": gap_s <= MINUTE_S,
            "equal": (gap_s <= MINUTE_S) & (apart < (1 if are_readings else 0.01)),
            "close": gap_s <= MAX_GAP_MIN * MINUTE_S,
            "alike": (gap_s <= MAX_GAP_MIN * MINUTE_S)
            & (apart <= NOISE_MG_DL + DRIFT_MG_DL_PER_MIN * gap_s / MINUTE_S),
        }
    ).groupby(["one", "other"])
    counts = pairs.sum()
    shares_readings = (counts.equal >= MIN_SHARED_READINGS) & (2 * counts.equal > counts.at_once)
    runs_on = 2 * (counts.alike if are_readings else counts.equal) > counts.close
    found = pd.concat([pairs.gap_s.min(), shares_readings, runs_on], axis=1).reset_index()
    return [_Meeting(*row) for row in found.itertuples(index=False)]


def _refuse_several(files: list[str], cause: str) -> None:
    if len(files) > 1:
        raise GlucofedError(
            f"these files may be of {len(files):,} people: {cause.format(*files[:2])}. Give the folder that has a "
            "file or sub-folder for each patient with --cohort, or pick one with --patient ID. If they are one "
            f"person's, give --one-patient, or put an empty file named {ONE_PATIENT_FILE} into their folder."
        )
