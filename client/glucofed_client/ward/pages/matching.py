"""Whether a search finds a patient, however staff spell the name or the bed."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

# A keyboard without these letters has two ways to write them. Other letters only lose their accents.
PLAIN = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "ð": "d", "ħ": "h", "ı": "i", "æ": "a", "œ": "oe", "þ": "th"})  # noqa: RUF001
SPELLED_OUT = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "ø": "oe", "æ": "ae", "å": "aa", "đ": "dj"})
# Unicode counts these apostrophes as letters.
APOSTROPHES = re.compile("[\u02b9-\u02bf]")
LETTER = r"[^\W\d_]"
# Fewer characters occur somewhere in most ids.
MIN_ID_START, MIN_ID_PART = 2, 3


class Term(NamedTuple):
    """What stands between two spaces of a search."""

    pattern: re.Pattern[str]
    bare: str
    # For a number after a word, as in "bed 2": that word with this number, and with any.
    numbered: tuple[re.Pattern[str], re.Pattern[str]] | None


def matches(search: str, patient: str, label: str | None) -> bool:
    """Each term must be the start of a name, a whole number, or part of the id. An empty search finds everyone."""
    terms, as_one = _parsed(search)
    if not terms:
        return not search.strip() or search.strip() in f"{patient} {label or ''}"
    return all(_finds(term, patient, label or "") for term in terms) or bool(as_one.search(_text(label or "")))


def _finds(term: Term, patient: str, label: str) -> bool:
    both, bare_id = f"{_text(label)} | {_text(patient)}", _bare(patient)
    is_in_id = term.bare == bare_id or (len(term.bare) >= MIN_ID_PART and term.bare in bare_id)
    if term.numbered is None:
        starts_id = len(term.bare) >= MIN_ID_START and bare_id.startswith(term.bare)
        return is_in_id or starts_id or bool(term.pattern.search(both))
    with_this_number, with_any_number = term.numbered
    if with_any_number.search(both):
        return bool(with_this_number.search(both))
    return is_in_id or bool(term.pattern.search(_text(label)))


@lru_cache(16)
def _parsed(search: str) -> tuple[list[Term], re.Pattern[str]]:
    """The terms, and the whole search as one, by which "o neil" finds ONeil."""
    typed, terms = [term for term in search.split() if _bare(term)], []
    for before, term in zip(["", *typed], typed, strict=False):
        numbered = None
        if _bare(before)[-1:].isalpha() and _bare(term)[0].isdecimal():
            word = f"{_pattern(before)}{LETTER}* "
            numbered = re.compile(word + _pattern(term)), re.compile(rf"{word}\d")
        terms.append(Term(re.compile(_pattern(term)), _bare(term), numbered))
    return terms, re.compile(_pattern(search))


def _pattern(term: str) -> str:
    """Letters may run on across words, and a number must be whole."""
    spellings = (
        " ?".join(rf"\b0*{word.lstrip('0') or 0}\b" if word.isdecimal() else " ?".join(word) for word in words)
        for words in _spellings(term)
    )
    # Some scripts put no space between names.
    start = r"\b" if _bare(term).isascii() else ""
    return f"{start}(?:{'|'.join(spellings)})"


@lru_cache(2**14)
def _text(name: str) -> str:
    return " | ".join(" ".join(words) for words in _spellings(name))


@lru_cache(2**14)
def _bare(text: str) -> str:
    return "".join(_spellings(text)[0])


def _spellings(text: str) -> list[list[str]]:
    """The words and numbers, without case or accents: first with "ü" as "u", and then as "ue"."""
    lower = APOSTROPHES.sub("'", unicodedata.normalize("NFKC", text).casefold())
    return [re.findall(rf"{LETTER}+|\d+", _plain(spelling)) for spelling in (lower, lower.translate(SPELLED_OUT))]


def _plain(text: str) -> str:
    return "".join(char for char in unicodedata.normalize("NFKD", text) if not unicodedata.combining(char)).translate(
        PLAIN
    )
