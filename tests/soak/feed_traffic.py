"""How much following a patient reads from their Nightscout in a simulated week.

Nightscout reads from its database what it answers to a search by date, so the answers are counted, uncompressed.
"""

import random
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

from tests.support.nightscout import entry, treatment
from tests.support.simulated_feed import START_S, simulated_feed

DAY_S, STEP_S, LIMIT_MB = 86_400, 300, 1000
# They make an entry about 350 bytes long, a treatment 600, and a profile 6,000.
ENTRY_NOTES, TREATMENT_NOTES, PROFILE_NOTES = ("x" * length for length in (190, 430, 5800))


class Patient(NamedTuple):
    readings_every_s: int
    treatments_every_s: int
    profiles_every_s: int
    is_uploading: bool = True


PATIENTS = {
    "Idle, after a closed loop": Patient(300, 150, DAY_S // 8, is_uploading=False),
    "Pens": Patient(300, DAY_S // 8, 90 * DAY_S),
    "Closed loop": Patient(300, 150, DAY_S // 8),
    "Closed loop, with a reading each minute": Patient(60, 150, DAY_S // 8),
}


def upload(server, patient, since_s, until_s):
    def times_s(every_s):
        return range(since_s + -since_s % every_s, until_s, every_s)

    server.add("entries", [entry(at_s, 120) | {"notes": ENTRY_NOTES} for at_s in times_s(patient.readings_every_s)])
    doses = [treatment(at_s, insulin=0.1, notes=TREATMENT_NOTES) for at_s in times_s(patient.treatments_every_s)]
    server.add("treatments", doses)
    starts = [entry(at_s, 0)["dateString"] for at_s in times_s(patient.profiles_every_s)]
    server.add("profile", [{"startDate": start, "store": {}, "notes": PROFILE_NOTES} for start in starts])


def traffic_mb(path, patient, history_s, followed_s):
    """At the first contact, and afterwards. No timeline is made of the documents, since that takes long."""
    random.seed(0)
    with simulated_feed(path) as simulated, patch("glucofed_client.feeds.feed.read_feed", return_value=None):
        upload(simulated.server, patient, START_S - history_s, START_S)
        simulated.start()
        first_bytes = simulated.server.answered_bytes
        for now_s in range(START_S, START_S + followed_s, STEP_S):
            simulated.wait(STEP_S)
            if patient.is_uploading:
                upload(simulated.server, patient, now_s, now_s + STEP_S)
            assert simulated.feed.state.reconciled and not simulated.feed.state.fault
        return first_bytes / 1e6, (simulated.server.answered_bytes - first_bytes) / 1e6


def main(titles):
    weeks_mb = []
    for title in titles:
        with tempfile.TemporaryDirectory() as root:
            first_mb, week_mb = traffic_mb(Path(root), PATIENTS[title], 365 * DAY_S, 7 * DAY_S)
        weeks_mb.append(week_mb)
        print(f"{title}: {first_mb:.0f} MB for a year's history, then {week_mb:.0f} MB in a week", flush=True)
    return max(weeks_mb) > LIMIT_MB


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or PATIENTS))
