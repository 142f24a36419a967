"""An export that keeps growing, and is cut off or emptied at random. The ward must show only true records, and all."""

import io
import random
from collections import Counter
from datetime import UTC, datetime

import pandas as pd

from tests.support.records import write
from tests.support.served import url_of

PATIENT = "synthetic-exported"
ROW_EVERY_S, FIRST_ROWS = 60, 5
# The ward looks every 5 seconds.
CHANGE_CHANCE = 0.3


class TroubledExport:
    def __init__(self, folder, now_s):
        self._file, self._start_s = folder / f"{PATIENT}.csv", now_s - 1000 * ROW_EVERY_S
        self._rows, self._seen, self.counts = [], set(), Counter()
        for _ in range(FIRST_ROWS):
            self.make_whole()

    def make_whole(self):
        """With one more row."""
        time_s = self._start_s + len(self._rows) * ROW_EVERY_S
        self._rows.append((time_s, random.randint(200, 400), random.choice([None, random.randint(11, 29)])))
        lines = (
            f"{datetime.fromtimestamp(at_s, UTC).isoformat()},{mg_dl},{units or ''}\n"
            for at_s, mg_dl, units in self._rows
        )
        self._text = "time,glucose_mg_dl,bolus_u\n" + "".join(lines)
        write(self._file, self._text)

    def disturb(self):
        if random.random() > CHANGE_CHANCE:
            return
        self.make_whole()
        lengths = {"whole": None, "emptied": 0, "cut near its end": -random.randint(2, 6)}
        lengths["cut anywhere"] = random.randrange(len(self._text))
        how = random.choice([*lengths])
        write(self._file, self._text[: lengths[how]])
        self.counts[how] += 1

    def compare(self, ward):
        """Gives the number of true records that the ward does not have yet."""
        answer = ward.client.get(url_of(PATIENT, "readings"))
        table = pd.read_csv(io.StringIO(answer.text)) if answer.is_success else pd.DataFrame({"time": []})
        cells = table.drop(columns="patient", errors="ignore").melt("time").dropna()
        held = {(pd.Timestamp(time).timestamp(), value) for time, _, value in cells.to_numpy()}
        true = {(at_s, value) for at_s, *values in self._rows for value in values if value}
        self.counts.update(looks=1, invented=len(held - true), vanished=len(self._seen - held))
        self._seen = held
        return len(true - held)
