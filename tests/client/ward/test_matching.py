"""What a search finds, and what it does not."""

# ruff: noqa: RUF001
import unicodedata

import pytest

from glucofed_client.ward.pages.matching import matches

FOUND = {
    "Bed 2": ["bed 2", "bed2", "Bed 02", "BED-2", " bed  #2 ", "2", "bed", "2 bed", "bed 2 4711", ""],
    "bed02": ["bed 2"],
    "Bed 2A, Anna Berg": ["bed 2", "bed 2a", "berg anna", "berg 2", "anna bed 2", "berg 4711", "an"],
    "Sean O’Neil": ["O'Neil", "oneil", "o neil", "neil", "O`Neil", "Oʼneil", "oneil sean"],
    "ONeil": ["O'Neil", "o neil"],
    "Søren Håkonsen": ["soren", "soeren", "SØREN", "hakonsen", "haakonsen"],
    "Jürgen Müller": ["Mueller", "muller", "Müller", "juergen muller", unicodedata.normalize("NFD", "mül")],
    "Mueller": ["Müller"],
    "Muller": ["Müller"],
    "Łukasz Đorđe": ["lukasz", "dorde", "djordje"],
    "Strauß Kjær": ["strauss", "STRAUẞ", "kjaer", "kjar"],
    "Işık İnce": ["isik", "IŞIK", "ince", "İNCE"],
    "Anne-Marie Nguyễn": ["anne marie", "annemarie", "marie", "Anne–Marie", "nguyen"],
    "王小明 2床": ["王小明", "小明", "２床"],
    "Пётр Иванов": ["иванов", "ПЕТР"],
    "⭐": ["⭐"],
}


@pytest.mark.parametrize("label", FOUND)
def test_a_label_is_found_however_it_is_typed(label):
    assert [search for search in FOUND[label] if not matches(search, "4711", label)] == []


@pytest.mark.parametrize("patient", ["2", "2301", "p-2", "HUPA0002P"])
@pytest.mark.parametrize("label", ["Bed 12", "Bed 21", "Bed 20", "Bed 5", "Ward 2, bed 5", "Bedford, bed 5", None])
def test_a_bed_finds_no_other_bed(patient, label):
    assert not any(matches(search, patient, label) for search in ("bed 2", "bed2", "Bed 02"))


@pytest.mark.parametrize(
    ("patient", "found", "missed"),
    [
        ("2301", ["2301", "230", "301", "23"], ["2", "30", "23010"]),
        ("HUPA0027P", ["hupa0027p", "hupa", "27", "0027", "hupa 27", "HUPA002"], ["7", "hupa 2"]),
        ("bed-21", ["bed-21", "bed 21"], ["bed 2"]),
        ("a b/c?", ["a b/c?"], ["d"]),
    ],
)
def test_an_id_is_found_whole_or_by_a_telling_part(patient, found, missed):
    assert [search for search in found + missed if matches(search, patient, None)] == found


@pytest.mark.parametrize("search", ["ali", "natalie smith", "bed 2a", "bed 0", ".*", "(", "\\", "李"])
def test_other_words_find_nothing(search):
    assert not matches(search, "4711", "Bed 2B, Natalie Adams")
