"""The risk of a low tonight: when it is given, what it may know, and how it is scored and recalibrated."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from sklearn.metrics import roc_auc_score

import glucofed
from glucofed.clinical.situation import assess
from glucofed.evaluation.nights import LOG_ODDS, night_calibration, night_score, night_totals, scored_nights
from glucofed.features.night import low_follows, night_inputs
from glucofed.features.split import split_in_time
from glucofed.features.windows import Windows, all_windows
from glucofed.models.night import night_log_odds, night_low_risk, probability
from glucofed.models.storage import starter_model
from glucofed.records.channels import Channel
from glucofed.records.timeline import Series, Timeline
from glucofed.records.units import DAY_S, HOUR_S
from starter.night import NightNetwork, examples_of, train_night
from tests.support.commands import glucofed_cli
from tests.support.records import with_channel
from tests.support.runs import NO_EXTRAS, simulate_in_process

MIDNIGHT_S = 20_000 * DAY_S


def level(days=3, offset_h=0, lows=()):
    """A reading of 120 each 5 minutes from a local midnight, with stretches of 60 given as (hour, readings)."""
    time_s, glucose = MIDNIGHT_S - offset_h * HOUR_S + 300 * np.arange(288 * days), np.full(288 * days, 120.0)
    for hour, readings in lows:
        glucose[round(12 * hour) :][:readings] = 60
    return Timeline("p", {Channel.GLUCOSE: Series(time_s, glucose)}, Series(time_s[:1], np.array([offset_h * 3600.0])))


def risk_at(timeline, hour, model=None):
    at = timeline.to_datetime(timeline.glucose.time_s[round(12 * hour)])
    return glucofed.forecast(model or starter_model(), timeline, at=at).night_low_risk


@pytest.mark.parametrize("offset_h", [0, 8])
def test_it_is_given_from_21_to_2_local_time_after_a_day_of_readings(offset_h):
    timeline = level(offset_h=offset_h)
    given = [hour for hour in (22, 25, 44.9, 45, 47, 50, 50.1, 60) if risk_at(timeline, hour) is not None]
    assert given == [25, 45, 47, 50]
    assert 0 < risk_at(timeline, 47) < 0.3 < risk_at(level(offset_h=offset_h, lows=[(26, 24), (46.5, 7)]), 47)


def test_a_low_lasts_15_minutes_within_the_7_hours():
    def follows(*lows):
        timeline = level(lows=lows)
        return low_follows(Windows(timeline, timeline.glucose.time_s[[12 * 47]]))[0]

    assert follows((50, 3)) and follows((53.75, 3))
    assert not any([follows(), follows((50, 2), (50.25, 2)), follows((53.85, 9)), follows((45, 12))])


def test_a_night_that_begins_low_or_has_a_gap_is_not_scored():
    timeline = level(days=5, lows=[(47, 1)])
    with_gap = with_channel(timeline, Channel.GLUCOSE, timeline.glucose.select(np.arange(1440) // 12 != 74))
    assert ((scored_nights(all_windows(with_gap)).origin_s - MIDNIGHT_S) / HOUR_S).tolist() == [95]


def test_it_sees_no_later_record(timelines):
    windows = all_windows(timelines[0]).select(slice(300, None, 97))
    cut = [night_inputs(windows.timeline.until(origin_s), np.array([origin_s]))[0] for origin_s in windows.origin_s]
    np.testing.assert_allclose(windows.feature(night_inputs), cut, atol=1e-5)


@pytest.mark.parametrize(("channel", "amount", "sign"), [(Channel.BOLUS, 6, 1), (Channel.CARBS, 40, -1)])
def test_insulin_never_lowers_it_and_carbs_never_raise_it(channel, amount, sign):
    timeline = level()
    taken = [Series(np.array([MIDNIGHT_S + round((47 - age_h) * HOUR_S)]), np.array([amount])) for age_h in (0.2, 2, 9)]
    changes = [sign * (risk_at(with_channel(timeline, channel, one), 47) - risk_at(timeline, 47)) for one in taken]
    assert min(changes) >= 0 and max(changes) > 0


def test_the_scores_from_bins_are_those_of_the_nights():
    rng = np.random.default_rng(0)
    timelines = [level(days=20, lows=[(hour, 6) for hour in rng.integers(0, 470, count)]) for count in (3, 30)]
    nights = [scored_nights(all_windows(timeline)) for timeline in timelines]
    risks = np.concatenate([night_low_risk(starter_model(), own) for own in nights])
    lows = np.concatenate(list(map(low_follows, nights)))
    score = night_score({"night_bins": sum(night_totals(own, None)["night_bins"] for own in nights)})
    assert (score.nights, score.lows, score.stated_percent) == pytest.approx(
        (len(lows), lows.sum(), 100 * risks.mean())
    )
    assert score.auc == pytest.approx(roc_auc_score(lows, risks), abs=0.03)


def test_many_nights_set_the_calibration_and_few_hardly_move_it():
    def calibration(nights, true_risk):
        counts = nights * np.exp(-((LOG_ODDS + 2) ** 2) / 2) / 25
        return night_calibration({"night_bins": np.array([counts, counts, counts * true_risk])})

    assert calibration(1e6, probability(1.3 * LOG_ODDS - 0.4)) == pytest.approx([-0.4, 1.3], abs=0.03)
    assert calibration(13, 0) == pytest.approx([0, 1], abs=0.7)
    assert calibration(0, 0) is None


def test_the_command_and_the_ward_give_the_same_risk(tmp_path):
    timeline = level().until(MIDNIGHT_S + 47 * HOUR_S)
    glucofed.write_plain_table([timeline], tmp_path / "p.csv")
    printed = json.loads(glucofed_cli("forecast", tmp_path / "p.csv", "--json").stdout)["night_low_risk"]
    situation = assess(starter_model(), True, timeline)
    assert printed == pytest.approx(situation.night_low_risk) and not situation.needs
    assert situation.seen_at(timeline.to_datetime(MIDNIGHT_S + 48 * HOUR_S)).night_low_risk is None
    assert "within 7 hours" in glucofed_cli("forecast", tmp_path / "p.csv").stdout


@pytest.mark.slow
def test_a_run_recalibrates_it_without_the_test_parts_and_every_model_keeps_that(timelines, tmp_path):
    def run(name, cohort):
        glucofed.write_plain_table(cohort, tmp_path / f"{name}.csv")
        metrics = simulate_in_process(f"data={tmp_path / name}.csv", f"out={tmp_path / name}", "model=arx", *NO_EXTRAS)
        return metrics, glucofed.load_model(tmp_path / name)

    def with_low_test_part(timeline):
        glucose = timeline.glucose
        is_test = glucose.time_s >= split_in_time(timeline).test.origin_s[0]
        return with_channel(
            timeline, Channel.GLUCOSE, replace(glucose, value=glucose.value * np.where(is_test, 0.7, 1))
        )

    (metrics, model), (_, other) = run("a", timelines), run("b", list(map(with_low_test_part, timelines)))
    personal = glucofed.load_model(tmp_path / "a" / "patients" / timelines[0].patient)
    assert model.night_calibration.tolist() == other.night_calibration.tolist() == personal.night_calibration.tolist()
    assert risk_at(level(), 47, personal) != pytest.approx(risk_at(level(), 47))
    backtest = glucofed_cli(
        *("backtest", tmp_path / "a.csv", "--cohort", "--test-only", "--model", tmp_path / "a"),
        *("--out", tmp_path / "b.parquet"),
    )
    assert f"{metrics.night_lows.stated_percent:.1f}%" in backtest.stdout.partition("low tonight")[2]
    assert "low tonight" in (tmp_path / "a" / "report.html").read_text()


@pytest.mark.slow
def test_the_recipe_gives_weights_that_work_without_torch(timelines):
    weights, windows = train_night(examples_of(timelines[:1]), steps=20), scored_nights(all_windows(timelines[1]))
    network = NightNetwork().eval()
    network.load_state_dict({name: torch.from_numpy(array) for name, array in weights.items()})
    expected = network(torch.from_numpy(windows.feature(night_inputs))).detach().numpy()
    np.testing.assert_allclose(night_log_odds(windows, weights), expected, atol=1e-5)
