"""Reading a table of attributes, which has a row for each `patient`."""

from glucofed.records.attributes import Attributes
from glucofed.records.layout import Data, data_files
from glucofed.records.tables.load import load_tables


def read_attributes(data: Data) -> dict[str, Attributes]:
    """By the patient's id."""
    (file,) = data_files(data)
    (table,), _ = load_tables(file.open(), lambda header: "patient" in header)
    columns = {name: table.column(place).tolist() for place, name in enumerate(table.header)}
    patients = columns.pop("patient")
    return {
        patient: {name: cells[row] for name, cells in columns.items() if cells[row]}
        for row, patient in enumerate(patients)
    }
