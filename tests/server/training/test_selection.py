"""Summed validation errors choose the weights, and stop the training."""

import numpy as np
import pytest

from glucofed import load_model, save_model, write_plain_table
from glucofed.evaluation.validation import summed_comparison, validation_totals
from glucofed.features.split import split_in_time
from glucofed.metrics import Choice
from glucofed.models.spec import model_arrays
from glucofed.privacy.sums import Sum, add_up
from glucofed.protocol.wire import Packet, decode_request
from glucofed_server.training.selection import Selection
from glucofed_simulations.sites import call_clients
from tests.support.models import untrained
from tests.support.records import changed_from
from tests.support.runs import QUICK_WITH_VALIDATION, SMALL_MLP
from tests.support.simulated_sites import Sites

RUINOUS = ("model.learning_rate=0.2", "warm_rate_share=1", "global_head=false")


class Recorder(list):
    """A dispatch that lists the titles of its requests, and is interrupted at one of them."""

    def __init__(self, interrupt_at=None):
        self.interrupt_at = interrupt_at

    def __call__(self, jobs, timeout_s):
        if (name := decode_request(Packet.of(jobs[0][0].content)).title) == self.interrupt_at:
            raise KeyboardInterrupt
        self.append(name)
        return call_clients(jobs, timeout_s)

    @property
    def rounds(self):
        return sum("-train-" in name for name in self)


@pytest.fixture(scope="module")
def validate(timelines):
    def summed(number, model, candidates):
        return add_up(Sum(validation_totals(model, candidates, each.validation), 1) for each in parts)

    parts = [split_in_time(timeline).training_data for timeline in timelines]
    return summed


@pytest.mark.parametrize(
    ("losses", "other", "standard_errors", "is_better"),
    [
        ([[0], [0], [0]], 0, 0, False),
        ([[0.1], [0.1], [-0.1]], 0, 0, False),
        # The mean gain is 2, and its standard error 1.
        ([[-1], [-3]], 0, 1.9, True),
        ([[-1], [-3]], 0, 2.1, False),
        ([[-9], [1], [1], [1]], 0, 1, False),
        # The second against the first, by the spread of their differences.
        ([[-5, -6], [-5, -8]], 1, 1.9, True),
        ([[-5, -6], [-5, -8]], 1, 2.1, False),
        ([[-5, -4], [-5, -4]], 1, 1, False),
    ],
)
def test_a_candidate_has_to_win_by_its_margin_in_standard_errors_over_patients(
    losses, other, standard_errors, is_better
):
    losses = np.array(losses) / 100
    totals = {"validation/losses": losses.sum(axis=0), "validation/products": losses.T @ losses}
    assert summed_comparison(totals, len(losses), other + 1, other).is_better(0, standard_errors) == is_better


def test_a_better_round_is_chosen_and_a_later_worse_one_is_not(validate):
    blank, starter = untrained("mlp"), load_model()
    selection = Selection(blank, False, validate)
    for done, trained in ((2, blank), (4, starter), (6, blank), (8, starter)):
        selection.consider_round(done, blank, trained)
    assert selection.best is starter and selection.rounds_without_gain == 4
    assert selection.choice == Choice(rounds_trained=8, chosen_round=4, share=1, has_global_head=False)


def test_trained_weights_give_way_to_a_better_head_and_not_to_a_worse_round_or_head(validate, timelines):
    starter = load_model()
    selection = Selection(starter, True, validate)
    selection.consider_round(2, starter, untrained("mlp", seed=1).towards(starter.parameters, -1))
    selection.consider_heads(3, [starter.with_parameters({name: -array for name, array in starter.parameters.items()})])
    assert selection.best is starter and not selection.choice.has_global_head and not selection.choice.chosen_round
    sums = add_up(Sum(starter.head_statistics(split_in_time(each).training_data.train), 1) for each in timelines)
    selection.consider_heads(3, [starter.with_head(sums.arrays, 2000)])
    assert selection.best is not starter and selection.choice.has_global_head


def test_a_sample_without_patients_chooses_nothing():
    selection = Selection(blank := untrained("mlp"), True, lambda *_: Sum())
    selection.consider_round(2, blank, load_model())
    assert selection.best is blank


def test_when_no_round_gains_the_run_stops_early_and_keeps_its_start(simulate):
    metrics, out = simulate(*RUINOUS, "rounds=30", "patience_rounds=4", dispatch=(sent := Recorder()))
    choice = metrics.choices["mlp"]
    assert (choice.chosen_round, choice.has_global_head) == (0, False) and 4 <= choice.rounds_trained == sent.rounds < 8
    np.testing.assert_equal(load_model(out).parameters, load_model().parameters)
    assert "validation chose the starting weights" in (out / "report.html").read_text()


def test_without_patience_every_round_is_trained_and_the_last_is_kept(simulate):
    metrics, out = simulate(*RUINOUS, "patience_rounds=null", dispatch=(sent := Recorder()))
    assert sent.rounds == 3 and not metrics.choices and not [name for name in sent if "validate" in name]
    assert not np.array_equal(load_model(out).parameters["second"], load_model().parameters["second"])


@pytest.mark.parametrize("rounds", [1, 5])
def test_a_run_that_still_gains_ends_at_its_limit_of_rounds(simulate, rounds):
    slowly = ("strategy=fedavg", "model.learning_rate=0.001")
    metrics, _ = simulate(*SMALL_MLP, *slowly, f"rounds={rounds}", "patience_rounds=2", dispatch=(sent := Recorder()))
    choice = metrics.choices["mlp"]
    assert choice.chosen_round == choice.rounds_trained == sent.rounds == rounds
    assert [point.round for point in metrics.learning_curves["mlp"]] == list(range(rounds + 1))


@pytest.mark.parametrize(
    ("setting", "has_head"),
    [("seed=0", True), ("global_head=false", False), ("clip_norm=1", False), ("strategy=fedmedian", False)],
)
def test_a_global_head_is_fitted_unless_the_run_defends_against_faulty_sites(simulate, setting, has_head):
    metrics, _ = simulate(*SMALL_MLP, "rounds=1", setting, dispatch=(sent := Recorder()))
    assert ("mlp-statistics" in sent) == metrics.choices["mlp"].has_global_head == has_head


def test_masks_change_neither_the_choice_nor_the_model(simulate, timelines):
    (plain, one), (masked, other) = (simulate("sites=2", f"privacy={mode}") for mode in ("none", "secure"))
    assert masked.choices["mlp"].has_global_head
    assert masked.choices["mlp"].model_dump() == pytest.approx(plain.choices["mlp"].model_dump())
    test = split_in_time(timelines[0]).test
    np.testing.assert_allclose(load_model(other).predict(test), load_model(one).predict(test), atol=0.05)


def test_the_test_part_chooses_nothing(simulate, timelines, tmp_path):
    changed = [changed_from(timeline, split_in_time(timeline).test.origin_s[0]) for timeline in timelines]
    write_plain_table(changed, tmp_path / "all.csv")
    (usual, one), (altered, other) = simulate(), simulate(data=tmp_path / "all.csv")
    assert altered.scores != usual.scores
    assert (altered.choices, altered.learning_curves) == (usual.choices, usual.learning_curves)
    for folder in ("model", *(f"patients/{timeline.patient}" for timeline in timelines)):
        np.testing.assert_equal(*(model_arrays(load_model(out / folder)) for out in (one, other)))


@pytest.mark.parametrize("privacy", ["none", "secure"])
def test_a_run_that_is_resumed_again_and_again_gives_the_very_same_model(timelines, tmp_path, privacy):
    """The model that it started from is replaced meanwhile, as a coordinator's latest one may be."""
    save_model(load_model(), start := tmp_path / "start")
    settings = (*QUICK_WITH_VALIDATION, "rounds=4", f"start={start}", f"privacy={privacy}")
    undisturbed = Sites(timelines, tmp_path / "undisturbed", count=2).fit(*settings, dispatch=(whole := Recorder()))
    sites, asked = Sites(timelines, tmp_path / "resumed", count=2), []
    for name in ("mlp-validate-0", "mlp-train-2", "mlp-validate-2", "mlp-train-4"):
        with pytest.raises(KeyboardInterrupt):
            sites.fit(*settings, dispatch=(sent := Recorder(name)))
        asked += sent
        save_model(untrained("mlp"), start, overwrite=True)
    resumed = sites.fit(*settings, dispatch=(sent := Recorder()))
    np.testing.assert_equal(model_arrays(resumed), model_arrays(undisturbed))
    assert not np.array_equal(resumed.parameters["linear"], load_model().parameters["linear"])
    assert [name for name in asked + sent if name != "mlp-keys"] == [name for name in whole if name != "mlp-keys"]


def test_a_warm_run_fits_the_head_first_and_not_again_after_rounds_that_gained_nothing(simulate):
    metrics, out = simulate("model.learning_rate=0.2", "warm_rate_share=1", "rounds=30", dispatch=(sent := Recorder()))
    assert sent[:3] == ["mlp-statistics-0", "mlp-validate-0", "mlp-train-1"] and "mlp-statistics" not in sent
    assert metrics.choices["mlp"] == Choice(rounds_trained=4, chosen_round=0, share=1, has_global_head=True)
    before, after = load_model().parameters, load_model(out).parameters
    assert {name for name in before if (before[name] != after[name]).any()} == {"last", "last_bias", "linear"}
