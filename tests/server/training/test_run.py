"""Whole runs of the ServerApp and ClientApp, in this process."""

import json
import random
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from flwr.app import Message

from glucofed import GlucofedError, backtest, load_model, personalize
from glucofed.config.compose import group_options
from glucofed.errors import RunFailedError
from glucofed.features.split import split_in_time
from glucofed.models.classical.arx import regressors
from glucofed.privacy.sums import Sum
from glucofed.protocol.wire import Packet, decode_sum, encode_sum
from glucofed.records.channels import Channel
from glucofed.records.plain_table import write_plain_table
from glucofed.records.timeline import Series
from glucofed.utils.arrays import shapes
from glucofed_client.storage.folder import SiteFolder
from glucofed_simulations.sites import call_clients
from tests.support.records import with_channel, write
from tests.support.runs import NO_EXTRAS, QUICK, QUICK_ENSEMBLE, SMALL_MLP, simulate_in_process, step_of

pytestmark = pytest.mark.slow


@pytest.fixture
def run(simulate):
    def start(*settings, **options):
        has_model = any(setting.startswith("model=") for setting in settings)
        return simulate(*(QUICK if has_model else QUICK_ENSEMBLE), *settings, **options)

    return start


def predictions(out):
    return pd.read_parquet(out / "predictions.parquet")


def store_of(context):
    return SiteFolder(Path(context.node_config["site"])).store("simulation")


def poisoning(timeline):
    """A dispatch that first swaps a patient's records for ones that no reader would let through."""
    bolus = timeline["bolus_u"]
    poisoned = with_channel(timeline, Channel.BOLUS, Series(bolus.time_s, np.full(len(bolus), np.nan)))

    def dispatch(jobs, timeout_s):
        for _, context in jobs:
            store = store_of(context)
            if timeline.patient in [patient.name for patient in store.patients()]:
                store.add_patient(poisoned)
        return call_clients(jobs, timeout_s)

    return dispatch


@pytest.mark.parametrize("sites", ["null", "2"])
def test_federated_arx_equals_the_pooled_ridge_fit(run, timelines, sites):
    _, out = run("model=arx", "start=random", "model.monotone=false", "model.clips_inputs=false", f"sites={sites}")
    parts = [split_in_time(timeline).training_data.train for timeline in timelines]
    inputs = np.vstack([part.feature(regressors) for part in parts]).astype(float)
    changes = np.vstack([part.actual_change_mg_dl() for part in parts])
    penalty = np.sqrt(10) * np.eye(inputs.shape[1])
    for change, federated in zip(changes.T, load_model(out).parameters["coefficients"], strict=True):
        known = np.isfinite(change)
        pooled = np.linalg.lstsq(np.vstack([inputs[known], penalty]), np.append(change[known], np.zeros(len(penalty))))
        np.testing.assert_allclose(federated, pooled[0], rtol=0, atol=1e-8)


def test_the_seed_decides_the_forecasts_whatever_the_order_of_replies(run):
    def shuffled(jobs, timeout_s):
        return call_clients(order.sample(jobs, len(jobs)), timeout_s)

    order, settings = random.Random(1), ("strategy.fraction_train=0.75", "model=lstm")
    first = predictions(run(*settings)[1])
    pd.testing.assert_frame_equal(predictions(run(*settings, dispatch=shuffled)[1]), first, check_exact=True)
    assert not predictions(run(*settings, "seed=1")[1]).forecast.equals(first.forecast)


def test_grouping_into_sites_changes_the_nodes_and_not_the_model(run, run_folder):
    def counting(jobs, timeout_s):
        nodes.add(len(jobs))
        return call_clients(jobs, timeout_s)

    nodes = set()
    _, out = run("sites=2", dispatch=counting)
    assert nodes == {2}
    np.testing.assert_allclose(predictions(out).forecast, predictions(run_folder).forecast, atol=0.01)


def test_sampling_trains_a_changing_share_of_the_nodes(run):
    def recording(jobs, timeout_s):
        if step_of(jobs) == "train":
            samples.append(frozenset(context.node_id for _, context in jobs))
        return call_clients(jobs, timeout_s)

    samples = []
    metrics, _ = run("model=lstm", "rounds=6", "strategy.fraction_train=0.5", dispatch=recording)
    assert [len(sample) for sample in samples] == [2] * 6 and len(set(samples)) > 1
    assert all(first.isdisjoint(second) for first, second in zip(samples[::2], samples[1::2], strict=True))
    assert metrics.patients == 4


def test_training_does_not_stop_before_every_site_has_had_a_turn(run):
    """At this rate no round gains, so without the rule the run would stop at its first validation."""
    settings = ("model=mlp", "rounds=8", "patience_rounds=1", "model.learning_rate=1", "global_head=false")
    rounds = [run(*settings, f"max_train_nodes={most}")[0].choices["mlp"].rounds_trained for most in (2, 1)]
    assert rounds == [2, 4]


def test_adding_sums_up_in_batches_changes_nothing(run, monkeypatch):
    def counting(jobs, timeout_s):
        asked.add(len(jobs))
        return call_clients(jobs, timeout_s)

    asked, whole = set(), predictions(run("model=arx")[1])
    monkeypatch.setattr("glucofed_server.exchange.federation.SITES_AT_ONCE", 3)
    pd.testing.assert_frame_equal(predictions(run("model=arx", dispatch=counting)[1]), whole, check_exact=True)
    assert asked == {3, 1}


@pytest.mark.parametrize(("patience", "at_the_end"), [("null", 4), ("10", 3)])
def test_a_round_or_its_validation_asks_no_more_nodes_than_the_limit(run, patience, at_the_end):
    metrics, _ = run("model=mlp", "max_train_nodes=3", f"patience_rounds={patience}")
    assert [point.patients for point in metrics.learning_curves["mlp"]] == [3, 3, 3, at_the_end]
    assert metrics.patients == 4


@pytest.mark.parametrize("strategy", group_options("strategy"))
def test_every_strategy_learns(run, strategy):
    metrics, _ = run("model=gru", f"strategy={strategy}", "rounds=8", "tune_steps=0")
    curve = metrics.learning_curves["gru"]
    assert [point.round for point in curve] == list(range(9))
    # With FedPer, the global model's head stays as it was drawn.
    assert curve[-1].rmse[60] < (1 if strategy == "fedper" else 0.85) * curve[0].rmse[60]


def test_the_scores_from_sums_equal_those_of_the_predictions(run_folder):
    table = predictions(run_folder)
    assert list(table) == [
        "patient",
        "model",
        "variant",
        "origin",
        "horizon_min",
        "forecast",
        "actual",
        "lower",
        "upper",
    ]
    table["square"] = (table.forecast - table.actual) ** 2
    scores = json.loads((run_folder / "metrics.json").read_text())["scores"]
    groups = table.groupby(["model", "variant", "horizon_min"])
    assert len(scores) == len(groups) == 10 * 4
    for score in scores:
        rows = groups.get_group((score["model"], score["variant"], score["horizon_min"]))
        own_arx = groups.get_group(("arx", "local", score["horizon_min"]))
        assert score["rmse"] == pytest.approx(np.sqrt(rows.groupby("patient").square.mean()).mean())
        low = rows[rows.actual < 70]
        assert (score["low_points"], score["low_rmse"]) == (len(low), pytest.approx(np.sqrt(low.square.mean())))
        assert np.array_equal(rows[["patient", "origin", "actual"]], own_arx[["patient", "origin", "actual"]])


def test_the_saved_models_give_the_forecasts_that_were_scored(run_folder, timelines):
    timeline, table = timelines[2], predictions(run_folder)
    models = {
        "global": [load_model(run_folder / "model")],
        "personal": [
            load_model(run_folder / "patients" / timeline.patient),
            personalize(load_model(run_folder), timeline),
        ],
    }
    for variant, candidates in models.items():
        scored = table[(table.patient == timeline.patient) & (table.model == "ensemble") & (table.variant == variant)]
        for model in candidates:
            np.testing.assert_allclose(backtest(model, timeline, test_only=True).forecast, scored.forecast, atol=1e-3)


@pytest.mark.parametrize("model", [(), SMALL_MLP], ids=["ensemble", "mlp"])
def test_no_reply_names_a_patient_or_grows_with_their_number(run, model):
    def sizes(sites):
        def recording(jobs, timeout_s):
            replies = call_clients(jobs, timeout_s)
            packet = Packet.of(replies[0].content)
            assert b"synthetic-" not in packet.header.encode() + packet.payload
            seen.append((len(packet.payload), shapes(packet.arrays())))
            return replies

        seen = []
        every_part = ("patience_rounds=10", "evaluate.staying_out=true", "evaluate.dose_response=true")
        run(f"sites={sites}", "rounds=1", *every_part, *model, dispatch=recording)
        return seen

    assert sizes(1) == sizes(4)


def test_short_and_unreadable_records_are_left_out_by_name(run, cohort_folder, tmp_path, caplog):
    data = shutil.copytree(cohort_folder, tmp_path / "data")
    write(data / "short.csv", "time,glucose_mg_dl\n2024-03-01 10:00,100\n")
    write(data / "garbled.csv", "\0\1\2")
    metrics, out = run("model=arx", data=data)
    assert metrics.patients == 4
    assert "too little data" in metrics.left_out["short"] and "binary" in metrics.left_out["garbled"]
    assert "Left out short" in caplog.text and "garbled.csv" in (out / "report.html").read_text()


@pytest.mark.parametrize("model", ["lstm", "arx"])
def test_a_nan_update_leaves_out_one_patient_and_not_their_site(run, timelines, cohort_folder, tmp_path, model):
    name = timelines[1].patient
    metrics, out = run(f"model={model}", "sites=2", dispatch=poisoning(timelines[1]))
    assert list(metrics.left_out) == [name] and "NaN" in metrics.left_out[name]
    assert not (out / "patients" / name).exists()
    others = shutil.copytree(cohort_folder, tmp_path / "data", ignore=shutil.ignore_patterns(f"{name}.csv"))
    _, without = run(f"model={model}", data=others)
    np.testing.assert_allclose(predictions(out).forecast, predictions(without).forecast, atol=0.01)


def test_a_run_whose_last_patient_drops_out_says_why(run, timelines, cohort_folder):
    with pytest.raises(GlucofedError, match=r"No usable patient.\s+synthetic-01: the train step of lstm gave NaN"):
        run("model=lstm", data=cohort_folder / "synthetic-01.csv", dispatch=poisoning(timelines[0]))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [(None, "no answer"), ({"targets": np.full(36, np.inf)}, "infinite"), ({"gram": np.zeros(1)}, "shapes")],
)
def test_a_faulty_site_stops_the_run_and_is_named(run, changes, cause):
    def faulty(jobs, timeout_s):
        *replies, last = call_clients(jobs, timeout_s)
        if changes is None:
            return replies
        total = Sum(decode_sum(Packet.of(last.content)).arrays | changes, patients=1)
        return [*replies, Message(encode_sum(total).content(), reply_to=jobs[-1][0])]

    with pytest.raises(RunFailedError, match=rf"statistics step of arx failed.\s+site-4: .*{cause}"):
        run("model=arx", dispatch=faulty)


def test_an_exception_at_a_site_travels_as_a_code_alone(run):
    def losing_a_file(jobs, timeout_s):
        store_of(jobs[0][1]).patients()[0].timeline_file.unlink()
        replies.extend(call_clients(jobs, timeout_s))
        return replies

    replies = []
    with pytest.raises(RunFailedError, match="FileNotFoundError"):
        run("model=arx", dispatch=losing_a_file)
    assert replies[0].error.reason == "SITE_FAILED"


def test_a_patients_id_stays_text_in_paths_and_in_the_report(timelines, tmp_path_factory, tmp_path):
    names = ["../up", "<script>$x^$</script>", ".."]
    for number, (timeline, name) in enumerate(zip(timelines, names, strict=False)):
        write_plain_table([replace(timeline, patient=name)], tmp_path / f"{number}.csv")
    out = tmp_path_factory.mktemp("run")
    metrics = simulate_in_process(f"data={tmp_path}", f"out={out}", "model=persistence", *NO_EXTRAS)
    page = (out / "report.html").read_text()
    assert set(predictions(out).patient) == set(names)
    assert len(list(out.glob("patients/*/manifest.json"))) == 3
    assert "<script" not in page and "&lt;script&gt;" in page
    assert not metrics.synthetic and "Synthetic data" not in page
    assert "<h1>A model that does not federate lost " in page


def test_the_report_stands_alone_and_opens_with_the_verdict(run_folder):
    page = (run_folder / "report.html").read_text()
    assert "<body>\n<h1>On synthetic data, joining " in page
    assert page.count('src="data:image/svg+xml') == page.count("src=") >= 6
    assert "http://" not in page and "https://" not in page
