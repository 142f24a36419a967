"""One site of three sends what no honest site could. The run names it, or says that masking hides it."""

from dataclasses import replace

import numpy as np
import pytest
from flwr.app import Message

from glucofed import load_model
from glucofed.errors import RunFailedError
from glucofed.features.split import split_in_time
from glucofed.models.accuracy import relative_error
from glucofed.privacy.noise import l2_norm
from glucofed.protocol.wire import Packet, decode_sum, encode_sum
from glucofed_client.training import masks
from glucofed_simulations.sites import call_clients
from tests.support.models import untrained
from tests.support.runs import QUICK
from tests.support.simulated_sites import Sites

pytestmark = pytest.mark.slow


@pytest.fixture
def scaling(monkeypatch):
    """Gives a dispatch in which the last site multiplies some of its arrays, under its masks if it has any."""

    def dispatch_for(prefix, factor):
        def scaled(total):
            arrays = {name: array * (factor if name.startswith(prefix) else 1) for name, array in total.arrays.items()}
            return replace(total, arrays=arrays)

        def reply(job, timeout_s):
            if not job[1].node_config["site"].endswith("site-3"):
                return call_clients([job], timeout_s)[0]
            with monkeypatch.context() as patch:
                patch.setattr(masks.Attempt, "masked", lambda self, total: masked(self, scaled(total)))
                (honest,) = call_clients([job], timeout_s)
            return Message(encode_sum(scaled(decode_sum(Packet.of(honest.content)))).content(), reply_to=job[0])

        masked = masks.Attempt.masked
        return lambda jobs, timeout_s: [reply(job, timeout_s) for job in jobs]

    return dispatch_for


@pytest.mark.parametrize("factor", [100, 1000])
@pytest.mark.parametrize(
    ("settings", "prefix", "cause"),
    [
        ("model=mlp privacy=none", "change", "site-3: its update is .* times as long as clipping allows"),
        ("model=mlp privacy=secure", "change", "its update is .* times as long as clipping allows. Masking hides"),
        ("model=lstm privacy=secure", "change", "its update is .* times as long as clipping allows. Masking hides"),
        ("model=mlp privacy=dp", "gradient", "times as long as clipping and noise allow"),
        ("model=gru privacy=dp", "change", "times as long as clipping and noise allow"),
        ("model=arx privacy=dp", "noise_share", "an amount of noise that these sites cannot have added"),
        ("model=arx privacy=none", "moment", "site-3: it holds statistics that no records can give"),
        ("model=arx privacy=secure", "moment", "it holds statistics that no records can give. Masking hides"),
        ("model=lstm privacy=none", "probe_rmse", "site-3: it holds scores that no patient can have"),
    ],
)
def test_a_scaled_sum_stops_the_run_with_the_cause(timelines, tmp_path, scaling, settings, prefix, cause, factor):
    with pytest.raises(RunFailedError, match=cause):
        Sites(timelines[:3], tmp_path).fit(*settings.split(), *QUICK, dispatch=scaling(prefix, factor))


def test_with_a_quorum_the_run_goes_on_without_the_site_and_learns(timelines, tmp_path, scaling, caplog):
    model = Sites(timelines[:3], tmp_path).fit("+min_sites=2", *QUICK, dispatch=scaling("change", 100))
    assert "Going on without site-3: its update is" in caplog.text
    assert relative_error(model, load_model(), split_in_time(timelines[0]).test) < 1


@pytest.mark.parametrize("name", ["mlp", "lstm", "seq2seq"])
def test_the_default_limit_lies_over_a_sound_update_and_not_far(timelines, name):
    model = load_model() if name == "mlp" else untrained(name)
    trained = model.train_round(split_in_time(timelines[0]).training_data.train, 0, 0.5)
    length = l2_norm({key: np.subtract(trained.parameters[key], array) for key, array in model.parameters.items()})
    assert 0.1 < length / model.longest_update(0.5) < 1
