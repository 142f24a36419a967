"""A time as a form shows it and reads it, by the site's clock."""

from collections.abc import Mapping
from datetime import datetime

from glucofed.errors import GlucofedError
from glucofed.records.merging.future import latest_present_s
from glucofed_client.records.clock import SiteClock
from glucofed_client.ward.batch import FIRST_YEAR


def as_typed(moment: datetime) -> dict[str, str]:
    """The form's two fields. `pass` says which is meant where the clock shows a time twice."""
    return {"time": f"{moment:%Y-%m-%dT%H:%M}", "pass": moment.isoformat(timespec="minutes")}


def passes(typed: Mapping[str, str], clock: SiteClock) -> list[datetime]:
    """Both meanings of a time that the clock repeats. Any other has none."""
    try:
        meanings = clock.meanings(_parsed_time(typed, clock).replace(tzinfo=None))
    except GlucofedError:
        return []
    return meanings if len(meanings) > 1 else []


def read_time(typed: Mapping[str, str], clock: SiteClock) -> datetime:
    given, latest_s = _parsed_time(typed, clock), latest_present_s()
    meanings = clock.meanings(given) if given.tzinfo is None else [given.astimezone(clock.zone)]
    if not meanings:
        raise GlucofedError(f"{given:%H:%M} does not exist on that day, as the clocks went forward. Check the time.")
    chosen = [moment for moment in meanings if as_typed(moment)["pass"] == typed.get("pass")]
    past = [moment for moment in chosen or meanings if moment.timestamp() <= latest_s]
    if not past:
        raise GlucofedError("This time has not come yet. Enter only what has been given or measured.")
    if len(past) > 1:
        raise GlucofedError(f"{given:%H:%M} came twice on that day, as the clocks went back. Choose which one it was.")
    return past[0]


def _parsed_time(typed: Mapping[str, str], clock: SiteClock) -> datetime:
    text = typed.get("time", "")
    try:
        given = datetime.fromisoformat(text if ":" in text else "")
    except ValueError:
        raise GlucofedError("Give a date and a time.") from None
    if not FIRST_YEAR <= given.year <= clock.now().year + 1:
        raise GlucofedError("Check the year.")
    return given.replace(second=0, microsecond=0)
