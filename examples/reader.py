"""A reader for the log of a made-up sensor, which has one line for each day."""

import tempfile
from pathlib import Path

import pandas as pd

import glucofed

LOG = """\
#DAYLOG v1
2024-03-01 08:00 every 5: 112 118 125 131 0 140
2024-03-02 08:00 every 15: 98 101 107
"""


@glucofed.register_reader
def daylog(path, content):
    if not content.startswith(b"#DAYLOG"):
        return None
    days = []
    for line in content.decode().splitlines()[1:]:
        head, _, values = line.partition(": ")
        start, _, minutes = head.partition(" every ")
        times = pd.date_range(start, periods=len(values.split()), freq=f"{minutes}min")
        days.append(pd.DataFrame({"time": times, "glucose_mg_dl": values.split()}))
    return pd.concat(days)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "synthetic-01.log")).write_text(LOG)
        timeline = glucofed.read_patient(file)
    # The 0 is dropped with a note, as it would be from any other file.
    print(timeline.to_frame(), *timeline.notes, sep="\n")
