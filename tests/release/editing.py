"""Changing stored files without glucofed."""

import json
import sqlite3
from contextlib import closing


def edit_json(file, **changes):
    file.write_text(json.dumps(json.loads(file.read_text()) | changes, indent=2) + "\n")


def execute(database, statement, *values):
    with closing(sqlite3.connect(database, isolation_level=None)) as connection:
        return connection.execute(statement, values).fetchall()


def replace_text(file, old, new):
    text = file.read_text()
    assert old in text, f"{file.name} lacks {old!r}"
    file.write_text(text.replace(old, new))
