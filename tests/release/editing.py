"""Changing stored files without glucofed."""

import json
import re
import sqlite3
from contextlib import closing

import yaml


def edit_json(file, **changes):
    file.write_text(json.dumps(json.loads(file.read_text()) | changes, indent=2) + "\n")


def execute(database, statement, *values):
    with closing(sqlite3.connect(database, isolation_level=None)) as connection:
        return connection.execute(statement, values).fetchall()


def replace_text(file, old, new):
    text = file.read_text()
    assert old in text, f"{file.name} lacks {old!r}"
    file.write_text(text.replace(old, new))


def lower_floors(site, min_patients=1):
    """The changelog's step back, for sites of a few patients."""
    file = site / "policy.yaml"
    floors = {"format": 3, "min_patients": min_patients, "min_total_patients": 1, "min_masking_peers": 0}
    file.write_text(re.sub(rf"(?m)^({'|'.join(floors)}):.*\n", "", file.read_text()) + yaml.safe_dump(floors))
