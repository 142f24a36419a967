"""Helpers that several test files use."""

import json
import subprocess
import sys
from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from glucofed.configuration import compose_settings
from glucofed.models.spec import ModelSpec
from glucofed.protocol.wire import Packet, decode_request
from glucofed.records.channels import Channel
from glucofed.records.timeline import Series, Timeline
from glucofed_simulations.config import Config
from glucofed_simulations.lab.workers import perform
from glucofed_simulations.simulation import run_simulation
from glucofed_simulations.sites import call_clients
from glucofed_simulations.studies import run_study

ROOT = Path(__file__).parents[1]
COHORTS = ROOT.parent / "shared" / "cohorts"
EXPORTS = COHORTS.parent / "exports"
QUICK = ("rounds=3", "local_steps=4", "tune_steps=8")
QUICK_ENSEMBLE = ("model=ensemble", *QUICK)

SLOW_LEARNERS = ("meijner", "munoz", "mayo", "khadem_lstm")

needs_public_data = pytest.mark.skipif(not COHORTS.is_dir(), reason="the public cohorts are not beside the checkout")


@cache
def small(name):
    """A model that trains in a moment. Overrides may follow its name."""
    spec = ModelSpec.from_entry(compose_settings("run", f"model={name}".split())["model"])
    spec = spec.model_copy(update={"members": spec.members[:3] + spec.members[3:][-1:]})
    spec = spec.changed(
        alone_steps=150 if name in SLOW_LEARNERS else 60,
        tune_steps=10,
        local_steps=2,
        max_windows=300,
        trees=5,
        sweeps=40,
    )
    return (
        spec.changed(batch_size=16, learning_rate=0.005)
        if name in ("khadem", "khadem_lstm", "aiello", "top_k")
        else spec
    )


def untrained(name, *overrides, seed=0):
    return ModelSpec.from_entry(compose_settings("run", [f"model={name}", *overrides])["model"]).untrained(seed)


def step_of(jobs):
    return decode_request(Packet.of(jobs[0][0].content)).step


def simulate_in_process(*overrides, dispatch=call_clients):
    """The real ServerApp and ClientApp, without the seconds that Ray takes to start."""

    return run_simulation(Config.compose(overrides), engine_of(dispatch))


def engine_of(dispatch):
    return lambda address, workers: nullcontext(dispatch)


def in_this_process(orders):
    return ((name, perform(*order)) for name, order in orders)


def study_in_process(name, *overrides, workers=in_this_process):
    return run_study(name, overrides, engine_of(workers))[0]


def command(*arguments):
    return [sys.executable, "-m", "glucofed", *map(str, arguments)]


def glucofed_cli(*arguments, **options):
    return subprocess.run(command(*arguments), capture_output=True, text=True, timeout=600, **options)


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
