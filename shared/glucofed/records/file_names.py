"""What a file's path says of its owner, once the words and dates that tell exports apart are taken out."""

import calendar
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import PurePath

EXPORT_WORDS = re.compile(
    "(?:exports?|downloads?|uploads?|backup|copy|of|to|from|until|and|data|file|log|report|raw|all|full|final|sheet"
    "|old(?:er)?|new(?:er)?|earl(?:y|ier)|lat(?:e|er|est)|first|second|third|last|before|after|recent|history"
    "|train(?:ing)?|test(?:ing)?|ws|spring|summer|autumn|fall|winter|converted|plain|mg|dl|mgdl|mmol|utc"
    "|cgm|sensor|glucose|readings?|entries|treatments|profile|pump|insulin|bolus|basal|doses?|meals?|carbs|diary|meter"
    "|reader|receiver|phone|app|abbott|freestyle|libre|view|dexcom|clarity|studio|medtronic|care|link|minimed|tandem"
    "|source|tconnect|glooko|diasend|tidepool|nightscout|xdrip|juggluco|apple|health|mysugr|mylife|gluroo|sibionics"
    "|csv|tsv|txt|json|xml|xlsx?|ods|parquet|zip|gz){1,4}"
)
# With a number after them, these count periods, parts or the models of a device.
COUNTED = re.compile(r"\b(?:part|page|chunk|day|week|wk|month|year|q|period|visit|stay|libre|g|copy) ?\d{1,2}\b")
COPY_NUMBER = re.compile(r"\(\d{1,3}\)")
_YEAR, _PART, _CLOCK = r"20\d\d", r"(?:[0-2]?\d|3[01])", r"(?:[ t]*\d\d(?: ?[0-5]\d){1,2}\b)?"
DATE = re.compile(
    rf"\b(?:{_YEAR} {_PART} {_PART}|{_PART} {_PART} {_YEAR}|{_YEAR}[01]\d[0-3]\d(?:\d{{4,6}})?|1\d{{9}}(?:\d{{3}})?)"
    rf"\b(?:(?! {_PART} ){_CLOCK})?"
)
MONTHS = {name.lower() for name in (*calendar.month_name, *calendar.month_abbr, "sept") if name}
PERSON = re.compile(r"\b(?:patient|pat|pt|p|subject|subj|sub|s|participant|person|user|case|id) (?:id )?(\d+|[a-z])\b")
SITE = re.compile(r"\b(?:site|hospital|clinic|cent(?:re|er)|ward|study|trial|cohort|batch)")


@dataclass(frozen=True)
class PathSigns:
    # What is left of the path, and of its folders alone. A counter is a number, or a single letter.
    words: frozenset[str]
    counters: tuple[str, ...]
    folder: tuple[str, ...]
    # The id, if the path gives one as "patient 7" and "P07" do.
    person: str | None

    @property
    def stem(self) -> tuple[frozenset[str], tuple[str, ...]]:
        """It is the same for files in one folder that differ only in a counter."""
        return self.words, self.folder


def path_signs(files: Sequence[str], years: Sequence[range]) -> list[PathSigns]:
    """`years` are those of each file's records. What all the paths begin with says nothing of any one of them."""
    paths = [PurePath(file).parts for file in files]
    shared = _shared_folders(files)
    known = set(_left(" ".join(shared[-1:]), range(0)))
    found = []
    for parts, own_years in zip(paths, years, strict=True):
        *folders, name = (_left(part, own_years) for part in parts[len(shared) :])
        folder = tuple(token for tokens in folders for token in tokens)
        tokens = [*folder, *name]
        counters = tuple(token for token in tokens if token.isdigit() or len(token) == 1)
        person = PERSON.search(" ".join(tokens))
        words = frozenset(tokens) - set(counters) - known
        found.append(PathSigns(words, counters, folder, person and person[1].lstrip("0")))
    return found


def is_patients_folder(files: Sequence[str]) -> bool:
    """Whether they lie in a folder that is named as a patient is, such as "2301" or "subject-7"."""
    name = " ".join(_left(" ".join(_shared_folders(files)[-1:]), range(1990, 2100)))
    return bool(PERSON.fullmatch(name) or re.fullmatch(r"(?:[a-z]{1,4} )?\d{3,}", name)) and not SITE.search(name)


def _shared_folders(files: Sequence[str]) -> list[str]:
    levels = zip(*(PurePath(file).parts[:-1] for file in files), strict=False)
    return [names[0] for names in takewhile(lambda names: len(set(names)) == 1, levels)]


def _left(name: str, years: range) -> list[str]:
    """A year counts as a date only if the records are of that year, since ids look like years too."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", COPY_NUMBER.sub(" ", name)).casefold()
    spaced = re.sub(r"[\W_]+", " ", re.sub(r"(?<=\d)(?=[^\W\d])|(?<=[^\W\d])(?=\d)", " ", spaced))
    spaced = COUNTED.sub(" ", DATE.sub(" ", spaced))
    for year in years if not PERSON.search(spaced) else ():
        spaced = re.sub(rf"\b(?:[01]?\d )?{year}(?: ?[01]?\d)?\b", " ", spaced)
    return [token for token in spaced.split() if token not in MONTHS and not EXPORT_WORDS.fullmatch(token)]
