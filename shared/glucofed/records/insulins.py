"""The one list of insulins: which names and words mean a bolus, a long-acting dose, or a mix of the two."""

import math
import re
from functools import lru_cache

from glucofed.records.tables.table import plain_letters

# Rapid- and short-acting insulin. Each pattern matches from the start of a word.
RAPID_NAMES = (
    *("lispro", "aspart", "glulisin", "humalog", "liprolog", "lyumjev", "admelog", "novolog", "novora?pid", "fiasp"),
    *("trurapi", "kirsty", "merilog", "apidra", "afrezza", "actrapid", "velosulin", "infusat"),
    r"(?:humulin|novolin|gansulin|scilin|biosulin|insulin)\w* [rs]\b",
)
# Long- and intermediate-acting insulin, NPH among it.
LONG_NAMES = (
    *("glari?gin", "detemir", "degludec", "icodec", "lantus", "toujeo", "a?basaglar", "semglee", "rezvoglar"),
    *("optisulin", "basalin", "levemir", "tresiba", "awiqli", "nph", "isop?[hf]an", "insulatard", "prota[pf]h?an"),
    *("monotard", "ultratard", "ultralente"),
    r"(?:humulin|novolin|gansulin|scilin|biosulin|insulin)\w* (?:n|i|nph)\b",
)
# How apps describe the two kinds, in English, German, Dutch, French, Spanish, Italian, Portuguese and Scandinavian.
RAPID_WORDS = (
    *("(?:ultra)?rapid", "fast", "short", "quick", "regular", "normal", "schnell", "kurz", "snel", "kort", "snabb"),
    *("hurtig", "bolus", "meal", "prandial", "correction"),
)
LONG_WORDS = (
    "(?:ultra)?l[oa]ng",
    "slow",
    "intermedi",
    "basa+l",
    "background",
    "depot",
    "verzoger",
    "lent",
    "ac[ct]ion prolong",
)
# A premixed insulin's name gives its shares in percent. The smaller one acts rapidly.
MIX = re.compile(
    r"(?:mix|\bcomb\b|actraphane|biphasic|aspart|lispro)[a-z ]{0,20}?([1-7][05])\b"
    r"|(?:lin|log|nph|insul[a-z]*) (?:(\d\d) (\d\d)|([1-5][05]) ?r|m([1-5])0?)\b"
)
FIXED_MIXES = {"ryzodeg": 0.3}
MIX_WORDS = re.compile(r"mix|misch|biphas|\bcomb\b|protamin")
MAX_NAME_CHARACTERS = 100


def _any_of(patterns: tuple[str, ...]) -> re.Pattern[str]:
    return re.compile(rf"\b(?:{'|'.join(patterns)})")


_NAMES, _WORDS = (_any_of(RAPID_NAMES), _any_of(LONG_NAMES)), (_any_of(RAPID_WORDS), _any_of(LONG_WORDS))
_ANY = re.compile(rf"(?:{'|'.join(each.pattern for each in (*_NAMES, *_WORDS))}|\bryzodeg|\b\w*mix)\w*")
_FILLER = re.compile(r"\b(?:\w*insul\w*|humulin|novolin|acting|action|dose|injection|shot|pen|\d+ ?[a-z]{0,5}|m\d|u)\b")


@lru_cache(maxsize=4096)
def rapid_share(name: str) -> float:
    """1 for a bolus insulin, 0 for a long-acting one, and between for a mix. NaN if the list does not settle it."""
    words = _words(name)
    if (share := _share_of_mix(words)) is not None:
        return share
    # A product's name outranks a general word, as in "NovoRapid (basal)".
    for rapid, long in (_NAMES, _WORDS):
        if (is_rapid := bool(rapid.search(words))) | (is_long := bool(long.search(words))):
            return float(is_rapid) if is_rapid != is_long else math.nan
    return math.nan


def is_only_a_name(note: str) -> bool:
    """Whether a free note names an insulin and says nothing else, as "Lantus 20 U" does and "forgot Lantus" not."""
    words = _words(note)
    return len(note) <= MAX_NAME_CHARACTERS and not _FILLER.sub("", _ANY.sub("", words)).strip()


def mentions_long_acting(note: str) -> bool:
    return bool(_NAMES[1].search(words := _words(note, 10 * MAX_NAME_CHARACTERS))) or "long acting" in words


def _share_of_mix(words: str) -> float | None:
    for match in MIX.finditer(words):
        is_pair = match[2] and int(match[2]) + int(match[3]) == 100
        if percent := int(match[1] or (is_pair and match[2]) or match[4] or 0) or 10 * int(match[5] or 0):
            return min(percent, 100 - percent) / 100
    unstated = math.nan if MIX_WORDS.search(words) else None
    return next((share for name, share in FIXED_MIXES.items() if name in words), unstated)


def _words(text: str, most_characters: int = MAX_NAME_CHARACTERS) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=Acting|Insulin)", " ", text[:most_characters])
    return re.sub(r"[^a-z0-9]+", " ", plain_letters(spaced).lower()).strip()
