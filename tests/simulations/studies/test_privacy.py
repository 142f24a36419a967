import json

import pytest

from glucofed import GlucofedError
from tests.support.runs import NO_EXTRAS, simulate_in_process, study_in_process


@pytest.mark.usefixtures("seeded_noise")
def test_the_privacy_study_sees_members_only_without_noise(tmp_path):
    cohort = ("synthetic.patients=8", "synthetic.days=5", "model.warm_ridge=10")
    settings = (*cohort, f"out={tmp_path / 'study'}", "study.epsilons=[0.1]", "study.repeats=2")
    findings = study_in_process("privacy", *settings)
    noised, plain = findings.trials[:2], findings.trials[2:]
    assert min(trial.relative_auc for trial in plain) > 0.7 > max(trial.relative_auc for trial in noised)
    # So much noise leaves the public model as it is.
    assert noised[0].global_rmse == noised[1].global_rmse != plain[0].global_rmse

    run = simulate_in_process(*cohort, f"out={tmp_path / 'run'}", "model=arx", *NO_EXTRAS)
    for variant in ("global", "personal"):
        assert getattr(plain[0], f"{variant}_rmse")[60] == pytest.approx(run.score("arx", variant, 60).rmse, abs=1e-3)
    assert {path.name for path in (tmp_path / "study").iterdir()} == {
        "config.yaml",
        "results.json",
        "report.html",
        "tables",
        "figures",
    }
    results = json.loads((tmp_path / "study" / "results.json").read_text())
    assert results["format"] == 2
    assert "Synthetic data" in (tmp_path / "study" / "report.html").read_text()
    with pytest.raises(GlucofedError, match="overwrite=true"):
        study_in_process("privacy", *settings)
