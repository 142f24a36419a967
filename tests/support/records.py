"""Writing small files and timelines, and looking at what was read."""

import json
from dataclasses import replace

import numpy as np

from glucofed.records.channels import Channel
from glucofed.records.timeline import Series, Timeline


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
    np.testing.assert_array_equal([one.flags.time_s, one.flags.value], [other.flags.time_s, other.flags.value])
    assert one.channels.keys() == other.channels.keys()
    for channel, series in one.channels.items():
        np.testing.assert_array_equal(series.time_s, other[channel].time_s)
        np.testing.assert_array_equal(series.value, other[channel].value)
        np.testing.assert_array_equal(one.local_s(series.time_s), other.local_s(series.time_s))
