"""Read one patient, or a whole cohort, from files, folders, zips and DataFrames."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from glucofed.errors import GlucofedError, suggest
from glucofed.records.attribute_table import holds_attributes
from glucofed.records.extract import Extract
from glucofed.records.layout import Data, DataFile, cohort_layout, data_files, own_name
from glucofed.records.left_out import LEFT_OUT, Cause
from glucofed.records.merging.merge import merge
from glucofed.records.notes import Note
from glucofed.records.options import ReadOptions
from glucofed.records.readers import SPLIT_FORMATS, Contents, read_source
from glucofed.records.signs import Sign
from glucofed.records.tables.dates import OpenDateOrderError
from glucofed.records.tables.source import UnrecognisedFileError
from glucofed.records.tables.table import header_key
from glucofed.records.timeline import Timeline
from glucofed.utils.files import safe_name

FilesByPatient = dict[str, list[DataFile]]
MAX_ID_CHARACTERS = 200


@dataclass(frozen=True)
class Cohort:
    """The patients who could be read, by id, and the reason for each who could not."""

    timelines: dict[str, Timeline]
    left_out: dict[str, str] = field(default_factory=dict)
    # Of those who were left out after they had been read.
    causes: dict[str, Cause] = field(default_factory=dict)

    def without(self, reasons: Mapping[str, str], cause: Cause = "too_little_data") -> "Cohort":
        """Move patients to `left_out`. One who is there already keeps their reason."""
        left_out = self.left_out | {name: reason for name, reason in reasons.items() if name not in self.left_out}
        timelines = {name: timeline for name, timeline in self.timelines.items() if name not in left_out}
        return Cohort(timelines, left_out, self.causes | dict.fromkeys(left_out.keys() - self.left_out.keys(), cause))

    def left_out_counts(self) -> dict[Cause, int]:
        causes = [self.causes.get(name, "unreadable") for name in self.left_out]
        return {cause: causes.count(cause) for cause in LEFT_OUT}


def read_cohort(
    *paths: Data,
    timezone: str | None = None,
    date_order: str | None = None,
    units: str | None = None,
    columns: Mapping[str, str] | None = None,
    one_patient: bool = False,
) -> Cohort:
    """Read the records of many patients.

    Args:
        *paths: Each a public data set in its own layout, a table or DataFrame with a `patient` column, or a folder
            with one file or sub-folder for each patient.
        timezone: The patient's time zone, as "Europe/London", for files that do not state it.
        date_order: "day-first" or "month-first", for files whose dates could be either.
        units: "mg/dL" or "mmol/L", for files that do not state the unit of glucose.
        columns: Which column holds which kind of record, as {"glucose": "Value"}, for an unknown layout.
        one_patient: Take each sub-folder's files to be one person's, even where nothing in them shows it.

    Returns:
        A cohort. `.timelines` has each patient's records by id, and `.left_out` says why any could not be read.
    """
    return CohortReader(ReadOptions.parse(timezone, date_order, units, columns, one_patient)).read_cohort(paths)


def read_patient(
    *paths: Data,
    patient: str | None = None,
    timezone: str | None = None,
    date_order: str | None = None,
    units: str | None = None,
    columns: Mapping[str, str] | None = None,
    one_patient: bool = False,
) -> Timeline:
    """Read the records of one patient.

    Args:
        *paths: The patient's files, folders and DataFrames, which are merged so that nothing is counted twice.
        patient: The id of the patient to pick, if the paths hold a cohort.
        timezone: The patient's time zone, as "Europe/London", for files that do not state it.
        date_order: "day-first" or "month-first", for files whose dates could be either.
        units: "mg/dL" or "mmol/L", for files that do not state the unit of glucose.
        columns: Which column holds which kind of record, as {"glucose": "Value"}, for an unknown layout.
        one_patient: Take the files to be one person's, even where nothing in them shows it.

    Returns:
        A timeline. Its `.notes` list the rows that were dropped or repaired.
    """
    options = ReadOptions.parse(timezone, date_order, units, columns, one_patient)
    return CohortReader(options).read_patient(paths, patient)


@dataclass
class CohortReader:
    options: ReadOptions
    titles_seen: set[str] = field(default_factory=set)

    def read_cohort(self, paths: Sequence[Data]) -> Cohort:
        layout = _layout(paths)
        if not layout:
            raise GlucofedError(
                f"No patient in {_listed(paths)}: no data files. Give each patient a file or a sub-folder."
            )
        return self.cohort(layout)

    def read_patient(self, paths: Sequence[Data], patient: str | None) -> Timeline:
        files = [file for path in paths for file in data_files(path)]
        if not files:
            raise GlucofedError(f"No data files in {_listed(paths)}.")
        if patient is not None:
            return _pick(patient, _layout(paths), self)
        published = {file.published_patient for file in files if file.published_patient}
        _refuse_several(published)
        found = self.extracts(files, next(iter(published), own_name(paths[0])))
        # A row of totals or of units under a `patient` column must not count as a second patient.
        found = {name: own for name, own in found.items() if any(len(extract.records) for extract in own)} or found
        if not found:
            raise GlucofedError(f"No records in {_listed(paths)}, only a table of attributes.")
        _refuse_several(found)
        self.check_named_columns()
        return merge(*found.popitem(), self.options.timezone)

    def cohort(self, layout: FilesByPatient) -> Cohort:
        extracts: dict[str, list[Extract]] = {}
        cohort = Cohort({})
        for name, files in layout.items():
            try:
                found = self.extracts(files, name)
            except GlucofedError as error:
                cohort.left_out[name] = str(error)
                continue
            for patient, own in found.items():
                extracts.setdefault(patient, []).extend(own)
        if extracts:
            self.check_named_columns()
        for patient in sorted(extracts.keys() - cohort.left_out.keys(), key=natural_order):
            try:
                check_id_length(patient)
                cohort.timelines[patient] = merge(patient, extracts.pop(patient), self.options.timezone)
            except GlucofedError as error:
                cohort.left_out[patient] = str(error)
        return cohort

    def extracts(self, files: Sequence[DataFile], default_patient: str) -> dict[str, list[Extract]]:
        """Read one entry's files. If they name only one patient, files with no `patient` column are that patient's."""
        read, errors = self.read_files(files)
        for file, error in errors.items():
            if not is_passed_over(file, error):
                raise error
        if errors and not read:
            raise GlucofedError("\n".join(map(str, list(errors.values())[:5])))
        owner, found = owner_of(read.values(), default_patient), dict[str, list[Extract]]()
        for contents in read.values():
            for patient, extract in contents.extracts:
                found.setdefault(patient or owner, []).append(extract)
        notes = [passed_over_note(file, error) for file, error in errors.items()]
        for own in found.values():
            own[0] = replace(own[0], notes=(*notes, *own[0].notes))
        return found

    def read_files(self, files: Sequence[DataFile]) -> tuple[dict[DataFile, Contents], dict[DataFile, GlucofedError]]:
        """Those of one entry that can be read, and why the others cannot. A table of attributes is in neither."""
        read, errors = dict[DataFile, Contents](), dict[DataFile, GlucofedError]()
        for file in files:
            try:
                read[file] = read_source(file.open(), self.options)
            except GlucofedError as error:
                if is_passed_over(file, error) and holds_attributes(file):
                    continue
                # Its traceback and its cause would keep the file's content in memory.
                error.__context__, errors[file] = None, error.with_traceback(None)
            except MemoryError:
                errors[file] = GlucofedError(f"{file.name}: there is not enough memory to read it. Split it up.")
        # One export may have several files. A short one takes its order of day and month from the others.
        shown = {pair for own in read.values() for pair in own.date_orders.items() if pair[0] in SPLIT_FORMATS}
        for file in [
            file for file, error in errors.items() if isinstance(error, OpenDateOrderError) and len(shown) == 1
        ]:
            try:
                contents = read_source(file.open(), replace(self.options, date_order=next(iter(shown))[1]))
            except GlucofedError as error:
                errors[file] = error
                continue
            if set(contents.date_orders.items()) == shown:
                read[file] = contents
                del errors[file]
        self.titles_seen.update(*(contents.titles for contents in read.values()))
        return {file: self._signed(file, contents) for file, contents in read.items()}, errors

    def _signed(self, file: DataFile, contents: Contents) -> Contents:
        """With the signs of its owner that lie outside the file, or in its column of patients."""
        place = "all" if self.options.one_patient else file.vouched_in
        extracts = []
        for patient, extract in contents.extracts:
            found = {Sign.VOUCHED: place, Sign.ID: patient or file.published_patient}
            signs = (*extract.signs, *(sign.of(str(text)) for sign, text in found.items() if text))
            extracts.append((patient, replace(extract, signs=signs)))
        return replace(contents, extracts=extracts)

    def check_named_columns(self) -> None:
        """One file of several may lack a named column. If all do, the name is misspelt."""
        for role, title in self.options.columns.items():
            if header_key(title) not in self.titles_seen:
                raise GlucofedError(
                    f"No table has the column '{title}' that was named for {role}. "
                    + suggest(header_key(title), filter(None, self.titles_seen))
                )


def check_id_length(patient: str) -> None:
    if len(safe_name(patient)) > MAX_ID_CHARACTERS:
        raise GlucofedError(f"the id is too long to name a folder (over {MAX_ID_CHARACTERS} characters).")


def owner_of(read: Iterable[Contents], default_patient: str) -> str:
    """The patient of an entry's files that name none."""
    named = {patient for contents in read for patient, _ in contents.extracts if patient is not None}
    return named.pop() if len(named) == 1 else default_patient


def is_passed_over(file: DataFile, error: GlucofedError) -> bool:
    """A folder may hold other files beside the exports."""
    return isinstance(error, UnrecognisedFileError) and bool(file.parts) and not file.published_patient


def passed_over_note(file: DataFile, error: GlucofedError) -> Note:
    mentions_doses = isinstance(error, UnrecognisedFileError) and error.mentions_doses
    return Note(file.name, "warning", "not read" + str(error).removeprefix(file.name), is_about_doses=mentions_doses)


def _layout(paths: Iterable[Data]) -> FilesByPatient:
    layout: FilesByPatient = {}
    for path in paths:
        for name, files in cohort_layout(path).items():
            layout.setdefault(name, []).extend(files)
    return layout


def _pick(patient: str, layout: FilesByPatient, reader: CohortReader) -> Timeline:
    cohort = reader.cohort({patient: layout[patient]} if patient in layout else layout)
    if patient in cohort.left_out:
        raise GlucofedError(cohort.left_out[patient])
    if patient not in cohort.timelines:
        cause = suggest(patient, cohort.timelines) if cohort.timelines else " ".join(cohort.left_out.values())
        raise GlucofedError(f"There is no patient '{patient}' in these files. {cause}")
    return cohort.timelines[patient]


def _refuse_several(patients: Iterable[str]) -> None:
    if len(names := sorted(patients, key=natural_order)) > 1:
        raise GlucofedError(
            f"These files hold {len(names)} patients ({', '.join(names[:5])}{', ...' if len(names) > 5 else ''}). "
            "Pick one with --patient, or read them all with --cohort."
        )


def _listed(paths: Iterable[Data]) -> str:
    return ", ".join(map(str, paths)) or "the paths given"


def natural_order(name: str) -> tuple[str, str]:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name), name
