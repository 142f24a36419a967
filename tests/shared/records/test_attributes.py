import pandas as pd
import pytest

from glucofed.errors import GlucofedError
from glucofed.groups.attribute_coverage import attribute_coverage
from glucofed.groups.grouping import OTHERS, STANDARD
from glucofed.records import attribute_table
from glucofed.records.attribute_table import read_attributes
from glucofed.records.attributes import level_key
from glucofed.records.cohort import Cohort, read_cohort, read_patient
from tests.support.records import write

CLEAN = {"ann": {"age_years": "45.5", "sex": "F"}, "bob": {"sex": "M"}, "cy": {"age_years": "90", "sex": "F"}}
FRAME = pd.DataFrame({"patient": [*CLEAN], "Age": [45.5, None, 90], "Gender": ["F", "M", "F"]})
READINGS = "time,glucose_mg_dl\n2024-06-01 08:00,100\n2024-06-01 08:05,105\n"


@pytest.fixture
def read(tmp_path):
    return lambda text: read_attributes(write(tmp_path / "attributes.csv", text))


@pytest.mark.parametrize(
    "text",
    [
        "patient,age_years,sex\nann,45.5,F\nbob,#VALUE!,M\ncy,90,F\nTotal,135.5,",
        "Our clinic, 2024\n\nPatient ID;Age (years);GENDER\r\nann;45,5;F\r\nbob;n/a;M\r\ncy;>89;F\r\n",
        "id\tsubject\tAge\tSex\n\tann\t45.5 years\tF\n\tbob\t-\tM\n\tcy\t90+\tF\n\t\t67.8\t\n",
        "patient,age,sex\nann,45.5,F\ncy,90,F\n,,\nbob,unknown,M\nann,,female\n",
    ],
)
def test_a_table_as_people_type_it_reads_like_a_clean_one(read, text):
    assert dict(read(text)) == CLEAN


def test_frames_workbooks_and_parquet_read_like_a_csv(tmp_path):
    FRAME.to_parquet(tmp_path / "table.parquet")
    FRAME.assign(therapy=None).to_excel(tmp_path / "table.xlsx", startrow=2, startcol=1, index=False)
    for data in (FRAME, FRAME.set_index("patient"), tmp_path / "table.parquet", tmp_path / "table.xlsx"):
        assert dict(read_attributes(data)) == CLEAN


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,age\nann,4\n", "needs a column `patient`"),
        ("patient,age\n", "names no patient"),
        ("patient,age\nann,4\n\nann,5\n", "row 4: the patient 'ann' has two values of age_years, '4' and '5'"),
        ("patient,age\nann,4\nbob,18 months\n", "row 3: '18 months' is no age in years"),
        ("patient,age\nann,-4\n", "'-4' is no age"),
        ("patient,age\nann,1984\n", "'1984' is no age"),
        ("patient,Age (months)\nann,40\n", "'age_months' is not in years"),
        ("patient,age\n" + "ann,4\n" * 6, "limit of 10 cells"),
    ],
)
def test_a_table_that_cannot_be_trusted_names_the_cause(read, monkeypatch, text, cause):
    monkeypatch.setattr(attribute_table, "MAX_CELLS", 10)
    with pytest.raises(GlucofedError, match=cause):
        read(text)


def test_an_id_finds_the_only_row_that_a_spreadsheet_could_have_made_of_it(read):
    table = read("patient,ward\n12.0,a\nP1,b\n7,c\n007,d\n")
    found = [table.get(patient, {}).get("ward") for patient in ("0012", "p1", "7", "007", "07", "120")]
    assert found == ["a", "b", "c", "d", None, None]


@pytest.mark.parametrize(
    ("attribute", "spellings"),
    [
        ("sex", {"female": ["F", "woman", "Female"], "male": ["m", "MAN"], OTHERS: ["1", "diverse"]}),
        ("diabetes_type", {"1": ["T1D", "type I", "1.0", "DM1"], "2": ["Type II", "T2DM"], OTHERS: ["LADA", "1.5"]}),
        ("therapy", {"injections": ["MDI", "Pen"], "pump": ["CSII"], "closed_loop": ["AID", "Hybrid closed-loop"]}),
        ("therapy", {"no_insulin": ["oral", "Diet + metformin", "No insulin"], OTHERS: ["insulin", "oral + MDI"]}),
        ("logs_doses", {"yes": ["Y", "TRUE", "1"], "no": ["No", "0"]}),
    ],
)
def test_spellings_fall_in_their_standard_group(attribute, spellings):
    grouping = STANDARD[attribute]
    for group, values in spellings.items():
        assert {grouping.names[grouping.place({attribute: value})] for value in values} == {group}


def test_signs_keep_values_apart():
    values = ("A+", "A-", "<7", ">7", "7", "-7")
    assert len({level_key("own", value) for value in values}) == len(values)


@pytest.mark.parametrize("text", ["id,Age,Sex\nann,4,F\n", "patient,ward\nann,east\nbob,west\n"])
def test_a_table_of_attributes_in_the_folder_is_no_patient(tmp_path, text):
    write(tmp_path / "ann.csv", READINGS)
    write(tmp_path / "people.csv", text)
    write(tmp_path / "unknown.csv", "id,a,b\n1,x,100\n2,y,105\n")
    write(tmp_path / "bob/details.csv", "patient,age\nbob,4\n")
    cohort = read_cohort(tmp_path)
    assert ([*cohort.timelines], sorted(cohort.left_out)) == (["ann"], ["bob", "unknown"])


def test_a_folder_with_only_attributes_has_no_patient(read, tmp_path):
    read("patient,age\nann,4\n")
    with pytest.raises(GlucofedError, match="only a table of attributes"):
        read_patient(tmp_path)


def test_coverage_names_whatever_does_not_fit(read):
    table = read("patient,sex,age\nann,F,4\n12,2,\nshort,M,5\ngone,M,6\n")
    cohort = Cohort(dict.fromkeys(["ann", "012", "12", "new", "excluded"]), {"short": "too little"})
    found = attribute_coverage(table, cohort, ["excluded"])
    assert (found.matched, found.without_row, found.without_patient) == (3, ["new"], ["gone"])
    assert (found.sharing_a_row, found.ungrouped) == (["012", "12"], {"sex": ["2"]})
    assert found.known == {"sex": 3, "age_years": 1}
