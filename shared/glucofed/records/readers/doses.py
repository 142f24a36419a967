"""Insulin and carbs, as every reader adds them: by the insulin's name, with their durations and corrections."""

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from glucofed.records.channels import MAX_SERVINGS, Channel, Event
from glucofed.records.insulins import is_only_a_name, mentions_long_acting, rapid_share
from glucofed.records.notes import DOSE_WORDS
from glucofed.records.readers.extractor import Column, Extractor, Rows
from glucofed.records.tables.stamps import Stamps
from glucofed.records.units import HOUR_S, MINUTE_S
from glucofed.utils.arrays import Floats, Mask

INSULIN_UNITS = "u|iu|ui|ie|e|units?|einheiten"
# What people type after a number. Another unit, such as exchanges after carbs, makes the cell no number.
TYPED_UNITS = {
    Channel.BOLUS: INSULIN_UNITS,
    Channel.LONG_INSULIN: INSULIN_UNITS,
    Channel.BASAL: f"(?:{INSULIN_UNITS}) ?(?:/|per) ?h(?:r|our)?",
    Channel.CARBS: "(?:g|gr|gram(?:s|m|mes)?)(?: (?:carbs?|cho|kh))?",
    Channel.KETONE: "mmol(?:/l)?",
    Channel.WEIGHT: "kg",
    Channel.HEART_RATE: "bpm",
    Channel.STEPS: "steps",
    Channel.CALORIES: "kcal",
    Channel.DISTANCE: "m",
}
EXCHANGES = r"(?:.*[^a-z])?(?:[eé]x?chang[a-z]*|serving[a-z]*|por[tcz]i[a-z]*|racion[a-z]*|be|ke|khe|eq)(?:[^a-z].*)?"
EXTENDED = ".*(?:square|extended|dual|combo|combination).*"
# A pump takes a few minutes over an ordinary bolus, and some records state them.
MIN_EXTENDED_S = 15 * MINUTE_S
# Titles that speak of insulin or carbs without being a dose.
NO_DOSE = re.compile(
    r"ratio|sensitiv|on_?board|active|factor|target|setting|type|name|estimate|numeri|duration|prim[ei]|_id$"
)
# Titles that speak of a dose only by their unit, or in Chinese.
DOSE_TITLE = re.compile(rf"dose|胰岛素|碳水|_(?:{INSULIN_UNITS}|unidades)(?:_h)?$")
_FILLING = (
    "prim(?:e|ed|ing)|(?:re)?fill(?:ed|ing)?|air ?shot|(?:be)?f(?:ü|ue)ll(?:en|ung)|entlüft(?:en|ung)|vullen"
    "|amor[cç]age|remplissage|purg[ae]|cebado|llenado|riempimento"
)
_FILLED = (
    "cann?ul[ae]|cánula|kanüle|tub(?:e|ing|o|ulure)|schlauch|[ck]ath?[eé]ter|infusion|set|needle|pen|pump|reservoir"
    rf"|fixed|manual|bolus|insulin|dose|shot|of|the|de|du|la|del|[\d.,]+|{INSULIN_UNITS}"
)
# A label or note that says only that a tube, a cannula or a pen's needle was filled, as "prime rib" does not.
FILL = rf"(?:(?:{_FILLED})[ _:(/-]*)*(?:{_FILLING})(?:[ _:(/-]*(?:{_FILLED}|{_FILLING}))*\)?"
MAX_LISTED, MAX_QUOTED_CHARACTERS = 10, 30


def add_insulin(
    file: Extractor, stamps: Stamps, units: Floats, share: Floats | float, duration_s: Floats | float = 0
) -> None:
    """`share` is the part of each dose that acts rapidly. Where it is NaN, the caller has noted the row."""
    file.add(Channel.BOLUS, stamps, units * share, duration_s=duration_s)
    file.add(Channel.LONG_INSULIN, stamps, units * (1 - share))
    file.note("repaired", "a premixed insulin was split into its two parts", (units > 0) & (share > 0) & (share < 1))


def add_injections(file: Extractor, stamps: Stamps, injections: Mapping[int, Sequence[tuple[str, float]]]) -> None:
    """For rows that list several insulins: by the row's position, each name with its units."""
    rapid, long, unlisted, names = file.nothing, file.nothing, np.zeros(len(file.table.rows), bool), list[str]()
    for at, doses in injections.items():
        known = [(rapid_share(name), units) for name, units in doses if rapid_share(name) >= 0]
        rapid[at] = sum(share * units for share, units in known)
        long[at] = sum((1 - share) * units for share, units in known)
        names += [name for name, _ in doses if name and np.isnan(rapid_share(name))]
        unlisted[at] = len(known) < max(len(doses), 1)
    file.add(Channel.BOLUS, stamps, rapid)
    file.add(Channel.LONG_INSULIN, stamps, long)
    drop_unlisted(file, names, unlisted)


def is_fill(file: Extractor, given: Mask, *labels: Column) -> Mask:
    """The rows whose insulin filled a tube, a cannula or a needle, and so never reached the body."""
    fills = np.zeros(len(given), bool)
    for label in filter(None, labels) if given.any() else ():
        fills |= given & file.matches(label, FILL)
    file.note("skipped", "priming is no dose", fills)
    return fills


def warn_of_no_duration(file: Extractor, where: Mask) -> None:
    reason = "an extended bolus has no duration, so it counts as given at once"
    file.note("warning", reason, where, is_about_doses=True)


def delivered_u_per_h(units: Floats, duration_s: Floats) -> Floats:
    """The rate at which an amount was given. NaN without an amount or a duration."""
    return units * HOUR_S / np.where(duration_s > 0, duration_s, np.nan)


def named_share(file: Extractor, column: Column, given: Mask) -> Floats:
    """The rapid share by a column that names each dose's insulin. A dose without a name is a bolus."""
    named = given & file.filled(column)
    share = np.where(named, file.mapped(column, rapid_share, named), 1)
    drop_unlisted(file, file.text(column)[np.isnan(share)], np.isnan(share))
    return share


def drop_unlisted(file: Extractor, names: Iterable[str], where: Mask) -> None:
    """To count an unknown insulin as a bolus could turn a night's dose into a forecast of a severe low."""
    if where.any():
        quoted = listed([*dict.fromkeys(name[:MAX_QUOTED_CHARACTERS] for name in names)][:3])
        which = f"{quoted} is not" if quoted else "its name is not"
        file.drop_doses(f"unknown insulin: {which} in the list of insulins. Write 'rapid' or 'long' instead", where)


def labelled_share(file: Extractor, column: Column, given: Mask, share: Floats) -> Floats:
    """A column that may hold anything. A cell counts only if it is just the name of an insulin that is no bolus."""
    noted = given & file.filled(column)
    by_label = file.mapped(column, rapid_share, file.mapped(column, is_only_a_name, noted) == 1)
    share = np.where(by_label < 1, by_label, share)
    in_doubt = file.mapped(column, mentions_long_acting, noted & (share == 1)) == 1
    file.note("warning", "a dose counts as a bolus, but its row speaks of long-acting insulin", in_doubt, True)
    return share


def add_carbs(
    file: Extractor,
    stamps: Stamps,
    grams: Floats,
    in_exchanges: Rows = False,
    duration_s: Floats | float = 0,
    corrects: bool = True,
    flags: int = 0,
) -> None:
    """`corrects` is for a format in which a negative entry takes carbs off earlier ones."""
    if (labelled := (grams > 0) & in_exchanges).any():
        if np.median(grams[labelled]) > MAX_SERVINGS:
            file.note(
                "warning", "carbs labelled as exchanges are too many for that, and count as grams", labelled, True
            )
        else:
            file.drop_doses("carbs are in exchanges of an unknown size", labelled)
            grams = np.where(labelled, np.nan, grams)
    is_correction = (grams < 0) & corrects
    file.add(Channel.CARBS, stamps, grams, ~is_correction, duration_s=duration_s, flags=flags)
    file.add(Event.CARB_CORRECTION, stamps, -grams, is_correction)


def warn_of_unread_doses(file: Extractor, unread: Sequence[str], advice: str = "") -> list[str]:
    """Of the columns that a reader leaves unread, those that seem to hold insulin or carbs."""
    suspects = [title for title in unread if speaks_of_doses(title)]
    holding = [title for title in suspects[:MAX_LISTED] if _holds_amounts(file, title)] + suspects[MAX_LISTED:]
    if holding:
        file.warn(f"columns not read: {listed(holding)}, so doses may be missing. {advice}".strip(". "), True)
    return holding


def listed(titles: Sequence[str]) -> str:
    return ", ".join(f"'{title}'" for title in titles[:MAX_LISTED]) + (", ..." if len(titles) > MAX_LISTED else "")


def speaks_of_doses(title: str) -> bool:
    names_insulin = is_only_a_name(title) and rapid_share(title) >= 0
    speaks = DOSE_WORDS.search(title) or DOSE_TITLE.search(title) or names_insulin or re.fullmatch(EXCHANGES, title)
    return bool(speaks) and not NO_DOSE.search(title)


def _holds_amounts(file: Extractor, title: str) -> bool:
    positions = (at for at, each in enumerate(file.table.header) if each == title)
    return any(file.table.column(at).str.contains("[1-9]").any() for at in positions)
