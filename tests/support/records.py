"""Writing small files and timelines, and looking at what was read."""

import json
from dataclasses import replace

import numpy as np

from glucofed.records.channels import Channel
from glucofed.records.timeline import Series, Timeline

DAY_MIN = 1440


def readings(minutes, values=None):
    minutes = np.asarray(minutes)
    values = 100.0 + np.arange(len(minutes)) % 200 if values is None else np.asarray(values, float)
    return Timeline("p", {Channel.GLUCOSE: Series((minutes * 60).astype(np.int64), values)})


def with_channel(timeline, channel, series):
    return replace(timeline, channels={**timeline.channels, channel: series})


def records(timeline, channel):
    """A channel as {local time: value}."""
    series = timeline[channel]
    times = (timeline.to_datetime(time_s).isoformat(timespec="minutes") for time_s in series.time_s)
    return dict(zip(times, series.value.round(3).tolist(), strict=True))


def write(path, text, encoding="utf-8"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode(encoding))
    return path


def table(path, header, *rows):
    return write(path, "".join(f"{line}\n" for line in (header, *rows)))


def json_file(path, content):
    return write(path, json.dumps(content))


def noted(timeline, action):
    """The rows that reading treated in one way, by reason."""
    return {note.reason: note.rows for note in timeline.notes if note.action == action}


def flagged(timeline, flag):
    return [timeline.to_datetime(time_s).strftime("%H:%M") for time_s in timeline.flagged_s(flag)]


def assert_same_timeline(one, other):
    one, other = (with_channel(each, Channel.BASAL, each.recorded_basal) for each in (one, other))
    np.testing.assert_array_equal([one.flags.time_s, one.flags.value], [other.flags.time_s, other.flags.value])
    assert one.channels.keys() == other.channels.keys()
    for channel, series in one.channels.items():
        np.testing.assert_array_equal(series.time_s, other[channel].time_s)
        np.testing.assert_array_equal(series.value, other[channel].value)
        np.testing.assert_array_equal(one.local_s(series.time_s), other.local_s(series.time_s))


def changed_from(timeline, time_s):
    """Every value from a time on is another, and the times stay."""
    channels = {
        channel: Series(series.time_s, np.where(series.time_s >= time_s, 0.6 * series.value + 7, series.value))
        for channel, series in timeline.channels.items()
    }
    return replace(timeline, channels=channels)


def with_intakes_swapped(timeline):
    """Boluses stand where the carbs were, so that a free model learns that insulin raises glucose."""
    bolus, carbs = timeline[Channel.BOLUS], timeline[Channel.CARBS]
    swapped = {
        Channel.BOLUS: Series(carbs.time_s, carbs.value / 10),
        Channel.CARBS: Series(bolus.time_s, bolus.value * 10),
    }
    return replace(timeline, channels={**timeline.channels, **swapped})


def flat(glucose_mg_dl, for_min):
    minutes = np.arange(0, for_min + 1, 5)
    return readings(minutes, np.full(len(minutes), glucose_mg_dl))


def logged(timeline, channel, by_minutes_ago):
    """The timeline with these records, counted back from its last reading."""
    ago_min, values = np.array(sorted(by_minutes_ago.items(), reverse=True), float).T
    return with_channel(
        timeline, Channel(channel), Series(timeline.glucose.time_s[-1] - (60 * ago_min).astype(int), values)
    )


def meals_each_day(days, amount):
    """By minutes ago. The last is eight hours ago."""
    return {ago_min + day * DAY_MIN: amount for day in range(days) for ago_min in (480, 840, 1200)}
