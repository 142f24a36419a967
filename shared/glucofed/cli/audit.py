"""What `coordinator audit` and `site audit` print."""

import json
import sys

from glucofed.deployment.audit import AuditEntry, AuditLog, BrokenAuditError
from glucofed.errors import RunFailedError
from glucofed.utils.terminal import printable

CHAIN_FIELDS = ("format", "number", "time", "event", "previous", "hash")


def print_audit(log: AuditLog, as_json: bool) -> None:
    last: AuditEntry = {"number": 0, "hash": ""}
    try:
        for last in log.entries():
            print(json.dumps(last) if as_json else printable(_line(last)))
    except BrokenAuditError as error:
        raise RunFailedError(str(error)) from None
    verdict = f"The chain of {last['number']} entries is intact. Its last hash is {last['hash']}"
    print(verdict, file=sys.stderr if as_json else sys.stdout)


def _line(entry: AuditEntry) -> str:
    details = (
        f"{key}={_brief(key, value)}" for key, value in entry.items() if key not in CHAIN_FIELDS and value is not None
    )
    return f"{entry['number']:>5}  {entry['time'][:19]}Z  {entry['event']:<10}  {' '.join(details)}"


def _brief(key: str, value: object) -> str:
    if isinstance(value, dict):
        listed = ",".join(f"{name}{shape}".replace(" ", "") for name, shape in value.items())
        return listed if 0 < len(value) <= 3 else f"({len(value)} arrays)"
    if isinstance(value, list):
        return ",".join(map(str, value))
    return str(value)[:12] if key == "sha256" else json.dumps(value) if " " in str(value) else str(value)
