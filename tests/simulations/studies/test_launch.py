"""Mistakes in the settings of a study."""

import pytest

from glucofed import GlucofedError
from tests.support.runs import study_in_process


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
        ("loso", "privacy=secure", "with privacy=none only"),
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
