import numpy as np
import pytest
from scipy import signal, stats
from sklearn import metrics

from glucofed.evaluation import ranking
from glucofed.evaluation.measures import measures
from glucofed.features.windows import all_windows
from glucofed.reports.findings import ResultTable
from tests.support.records import readings

MINUTES = np.arange(0, 3000, 5)
WINDOWS = all_windows(readings(MINUTES, 150 + 60 * np.sin(MINUTES / 90))).select(slice(0, 400))


def test_the_measures_match_an_independent_calculation():
    path = WINDOWS.actual_mg_dl + np.random.default_rng(0).normal(3, 9, WINDOWS.actual_mg_dl.shape)
    actual, forecast = WINDOWS.actual_mg_dl[:, 11].astype(float), path[:, 11]
    mae = metrics.mean_absolute_error(actual, forecast)
    expected = {
        "rmse": metrics.root_mean_squared_error(actual, forecast),
        "mse": metrics.mean_squared_error(actual, forecast),
        "mae": mae,
        "mape_percent": 100 * metrics.mean_absolute_percentage_error(actual, forecast),
        "r2": metrics.r2_score(actual, forecast),
        "correlation": stats.pearsonr(actual, forecast).statistic,
        "fit": 1 - mae / metrics.mean_absolute_error(actual, np.full(400, actual.mean())),
        "path_rmse": metrics.mean_squared_error(WINDOWS.actual_mg_dl[:, :12], path[:, :12]) ** 0.5,
    }
    figures = measures(path, WINDOWS, 60)
    assert {name: figures[name] for name in expected} == pytest.approx(expected)
    assert sum(figures[f"parkes_{zone}_percent"] for zone in "abcde") == pytest.approx(100)


@pytest.mark.parametrize("delay_min", [0, 20, 60])
def test_the_time_gain_is_the_horizon_less_the_delay(delay_min):
    late = WINDOWS.actual_at(np.array([60 - delay_min]))
    assert measures(np.tile(late, 36), WINDOWS, 60)["time_gain_min"] == 60 - delay_min


def test_the_interval_over_patients_is_students():
    figures = np.array([20.0, 22, 27, 19, 25])
    expected = stats.ttest_1samp(figures, 0).confidence_interval()
    assert ranking.mean_with_interval(np.append(figures, np.nan)) == pytest.approx((22.6, *expected))


def test_plackett_luce_recovers_planted_chances():
    chances = np.array([0.6, 0.3, 0.1])
    errors = -np.log(chances) - np.random.default_rng(0).gumbel(size=(400, 1, 3))
    found, low, high = ranking.chances_of_winning(errors, 20, seed=0).T
    np.testing.assert_allclose(found, chances, atol=0.05)
    assert (low < found).all() and (found < high).all()


def test_the_tests_single_out_a_worse_model():
    noise = np.random.default_rng(0).normal(size=(300, 3))
    losses = noise - noise.mean(axis=0) + [10, 10.02, 11]
    for test in (ranking.confidence_set_p_values, ranking.superiority_p_values):
        assert (test(losses, 200, 0) < 0.05).tolist() == [False, False, True]


def test_resampling_runs_of_blocks_raises_fewer_false_alarms_on_correlated_losses(monkeypatch):
    def false_alarms():
        series = (
            signal.lfilter([1], [1, -0.6], np.random.default_rng(n).normal(size=(200, 2)), axis=0) for n in range(60)
        )
        return sum(ranking.confidence_set_p_values(losses, 100, 0).min() < 0.05 for losses in series)

    in_runs = false_alarms()
    monkeypatch.setattr(ranking, "BLOCKS_PER_RUN", 1)
    assert in_runs < 0.6 * false_alarms()


def test_a_patients_id_stays_text_in_a_csv_file_and_a_number_a_number():
    table = ResultTable("t", "", ["patient", "gain"], [["=1+1", "-0.25"], ["-2+3", "-1.00 to +2.00"]])
    assert table.csv() == "patient,gain\n'=1+1,-0.25\n'-2+3,-1.00 to +2.00\n"
