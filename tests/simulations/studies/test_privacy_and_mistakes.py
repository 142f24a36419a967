import json

import numpy as np
import pytest
from scipy import stats

from glucofed import GlucofedError
from glucofed.evaluation.membership import greatest_auc, membership_auc
from tests.release.pins import assert_kept, keys
from tests.support.runs import simulate_in_process, study_in_process


def test_the_auc_counts_pairs_and_halves_ties():
    assert membership_auc(np.array([1.0, 3, 2, 3, 4]), np.array([True, True, False, False, False])) == 4.5 / 6


def test_the_bound_is_the_auc_of_the_best_test_of_a_shifted_normal():
    losses = stats.norm.ppf(np.linspace(0, 1, 2002)[1:-1], scale=0.8)
    auc = membership_auc(np.concatenate([losses, losses + 1]), np.arange(4000) < 2000)
    assert greatest_auc(0.8) == pytest.approx(auc, abs=0.001)


@pytest.mark.usefixtures("seeded_noise")
def test_the_privacy_study_sees_members_only_without_noise(tmp_path):
    cohort = ("synthetic.patients=8", "synthetic.days=5")
    settings = (*cohort, f"out={tmp_path / 'study'}", "study.epsilons=[0.1]", "study.repeats=2")
    findings = study_in_process("privacy", *settings)
    noised, plain = findings.trials[:2], findings.trials[2:]
    assert min(trial.relative_auc for trial in plain) > 0.7 > max(trial.relative_auc for trial in noised)
    assert noised[0].global_rmse != noised[1].global_rmse

    run = simulate_in_process(*cohort, f"out={tmp_path / 'run'}", "model=arx")
    for variant in ("global", "personal"):
        assert getattr(plain[0], f"{variant}_rmse")[60] == pytest.approx(run.score("arx", variant, 60).rmse, abs=1e-3)
    assert {path.name for path in (tmp_path / "study").iterdir()} == {
        "config.yaml",
        "results.json",
        "report.html",
        "tables",
    }
    results = json.loads((tmp_path / "study" / "results.json").read_text())
    assert results["format"] == 1
    assert_kept("json", keys(results), "results.json of privacy: ")
    assert "Synthetic data" in (tmp_path / "study" / "report.html").read_text()
    with pytest.raises(GlucofedError, match="overwrite=true"):
        study_in_process("privacy", *settings)


@pytest.mark.parametrize(
    ("name", "setting", "cause"),
    [
        ("privcy", "seed=0", "Did you mean 'privacy'"),
        ("privacy", "study.epsilon=1", "Did you mean 'study.epsilons'"),
        ("privacy", "study.epsilons=[0]", "study.epsilons.0=0"),
        ("privacy", "privacy=dp", "sets the privacy itself"),
        ("privacy", "synthetic.patients=3", "needs 4 usable patients"),
        ("compare", "study.models=[arx,lsmt]", "Did you mean 'lstm'"),
        ("compare", "model=lstm", r"study.models=\[A,B\]"),
        ("compare", "models.arx.ridge=-1", "models.arx.ridge=-1"),
        ("loso", "privacy=secure", "without masks or noise"),
        ("loso", "synthetic.patients=1", "needs 2 usable patients"),
        ("tune", "study.space.hiden_size=[8]", "Did you mean 'hidden_size'"),
        ("tune", "study.space.hidden_size=[0,8]", "hidden_size=0"),
        ("tune", "study.space.hidden_size=8", "a list such as"),
        ("tune", "model=persistence", "no number to tune"),
    ],
)
def test_a_mistake_is_named_and_leaves_nothing(tmp_path, name, setting, cause):
    with pytest.raises(GlucofedError, match=cause):
        study_in_process(name, "synthetic.patients=4", "synthetic.days=4", f"out={tmp_path / 'out'}", setting)
    assert not (tmp_path / "out").exists()
