"""Predictions that were made outside glucofed are scored as its own are."""

import numpy as np
import pytest

import glucofed


def answers(timeline, **options):
    arrays = glucofed.patient_arrays(timeline, **options)
    return arrays.targets_mg_dl[arrays.test]


@pytest.mark.slow
def test_each_patient_counts_the_same_however_many_points_they_have(timelines):
    cohort = {"dense": timelines[0], "sparse": timelines[2]}
    predictions = {"sparse": answers(timelines[2]) - 10, "dense": answers(timelines[0]) + 2}
    scores = glucofed.score_predictions(predictions, cohort)
    yours = scores[scores.model == "yours"]
    assert yours.horizon_min.tolist() == [30, 60, 120, 180]
    np.testing.assert_allclose(yours[["rmse", "mae"]], 6)
    points = sum(np.isfinite(values[:, 11]).sum() for values in predictions.values())
    assert scores[scores.horizon_min == 60].points.tolist() == [points] * 4
    assert (scores.patients == 2).all() and scores.synthetic.all()


@pytest.mark.slow
def test_the_baselines_are_those_of_a_run(simulate, timelines, cohort_folder):
    metrics, _ = simulate("model=arx", "evaluate.staying_out=true")
    cohort = glucofed.read_cohort(cohort_folder).timelines
    scores = glucofed.score_predictions({patient: answers(cohort[patient]) for patient in cohort}, cohort)
    of_run = {(score.model, score.horizon_min): score for score in metrics.scores if score.variant == "local"}
    for row in scores[scores.model != "yours"].itertuples():
        expected = of_run[row.model, row.horizon_min]
        assert (row.points, row.rmse) == (expected.points, pytest.approx(expected.rmse, rel=1e-3))


@pytest.mark.slow
def test_one_patient_and_one_horizon_need_no_dict_and_no_column(timelines):
    arrays = glucofed.patient_arrays(timelines[2], horizons_min=[60])
    scores = glucofed.score_predictions(arrays.current_mg_dl[arrays.test], timelines[2], horizons_min=[60])
    assert scores.model.tolist() == ["yours", "persistence", "arx", "starter"]
    assert scores.rmse[0] == pytest.approx(scores.rmse[1])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda right: right[1:], r"synthetic-01 have the shape \(\d+, 36\), not"),
        (lambda right: right[:, :4], "a column for each of horizons_min"),
        (lambda right: np.vstack([right[:1] * np.nan, right[1:]]), "NaN or infinite at 36 targets"),
        (lambda right: "high", "Cannot score the predictions for synthetic-01"),
        (lambda right: {"synthetic-01": right}, "one array with one timeline"),
    ],
)
def test_wrong_predictions_are_explained(timelines, spoil, message):
    with pytest.raises(glucofed.GlucofedError, match=message):
        glucofed.score_predictions(spoil(answers(timelines[0])), timelines[0])


def test_no_patient_can_be_left_out_and_a_scored_horizon_is_needed(timelines):
    with pytest.raises(glucofed.GlucofedError, match="only one of them: b"):
        glucofed.score_predictions({"a": answers(timelines[0])}, {"a": timelines[0], "b": timelines[1]})
    with pytest.raises(glucofed.GlucofedError, match="scored horizons"):
        glucofed.score_predictions(answers(timelines[0], horizons_min=[45]), timelines[0], horizons_min=[45])
