"""What `glucofed coordinator status` prints."""

import json
import shlex
import time
from collections.abc import Callable
from datetime import datetime
from typing import Any

Status = dict[str, Any]
WATCH_EVERY_S = 0.5
COLUMNS = {
    "sites": {
        "name": "Site",
        "state": "State",
        "last_seen": "Last seen, UTC",
        "model_of_run": "Was given the model of run",
        "version": "Version",
    },
    "runs": {"id": "Run", "model": "Model", "status": "Status", "started": "Started, UTC", "folder": "Folder"},
}


def print_status(found: Status) -> None:
    from glucofed.deployment.enrolment import expiry_warning
    from glucofed.utils.terminal import print_table, warn

    expires = datetime.fromisoformat(found["certificate_expires"])
    service = "started" if found["started"] else "not started"
    print(f"The coordinator at {found['address']} is {service}. Its certificate is valid until {expires:%Y-%m-%d}.")
    print(f"It has glucofed {found['version']}, with protocol {found['protocol']}.")
    if found["latest_run"]:
        print(f"Its latest model is that of run {found['latest_run']}.")
    for name, columns in COLUMNS.items():
        print()
        if found[name]:
            rows = [[_cell(key, row[key]) for key in columns] for row in map(_with_version, found[name])]
            print_table(list(columns.values()), rows, len(columns))
        else:
            print(f"No {name} yet.")
    if found["schedules"]:
        print()
        print_schedules(found["schedules"])
    if found["progress"]:
        print(f"\n{_progress(found['progress'])}")
    for remedy in filter(None, (site["remedy"] for site in found["sites"])):
        warn(remedy)
    if warning := expiry_warning(expires):
        warn(warning)


def print_schedules(schedules: list[dict[str, Any]]) -> None:
    from glucofed.utils.terminal import print_table, printable

    rows = [
        [
            each["name"],
            each["cron"],
            f"{_cell('next', each['next'])} {each['timezone']}",
            shlex.join(each["overrides"]) or "-",
        ]
        for each in schedules
    ]
    print_table(["Schedule", "Cron", "Next run", "Settings"], rows, 4)
    for each in (each for each in schedules if each["is_skipping"]):
        skip = each["skips"][-1]
        print(printable(f"{each['name']} was skipped at {_cell('time', skip['time'])} UTC. {skip['reason']}"))


def watch(status: Callable[[], Status], as_json: bool) -> Status:
    """Print each change until the run in progress has ended. If there is none, wait for the next."""
    found = status()
    print(json.dumps(found), flush=True) if as_json else print_status(found)
    if not as_json:
        print("" if found["progress"] else "\nWaiting for a run. Ctrl-C stops watching.", flush=True)
    while True:
        time.sleep(WATCH_EVERY_S)
        before, found = found["progress"], status()
        has_ended = before and before["run"] != (found["progress"] or {}).get("run")
        if as_json and found["progress"] != before:
            print(json.dumps(found), flush=True)
        elif has_ended:
            print(f"Run {before['run']}: {next(run['status'] for run in found['runs'] if run['id'] == before['run'])}.")
        elif found["progress"] != before:
            print(_progress(found["progress"]), flush=True)
        if has_ended:
            return found


def _progress(progress: dict[str, Any]) -> str:
    line = f"Run {progress['run']}: {progress['phase']}"
    if progress["rounds"]:
        line += f", round {progress['round']} of at most {progress['rounds']}"
    if rmse := progress["validation_rmse_mg_dl"]:
        line += f". The latest validation error is {rmse:.1f} mg/dL (RMSE at 60 min)"
    return f"{line}."


def _with_version(row: dict[str, Any]) -> dict[str, Any]:
    return row | {"version": "before 0.3.0"} if row.get("last_seen") and row["protocol"] is None else row


def _cell(key: str, value: str | None) -> str:
    if value is None:
        return "-"
    return (
        f"{datetime.fromisoformat(value):%Y-%m-%d %H:%M}" if key in ("last_seen", "started", "next", "time") else value
    )
