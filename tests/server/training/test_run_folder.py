import shutil

import pytest
import yaml

from glucofed import GlucofedError, load_model
from glucofed_server.training.run_folder import run_folder as working_in
from glucofed_simulations.config import SimulationConfig
from glucofed_simulations.sites import call_clients
from tests.support.records import write
from tests.support.runs import NO_EXTRAS, QUICK, simulate_in_process


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_run_folder_holds_the_documented_files(run_folder):
    names = {"config.yaml", "model", "patients", "metrics.json", "predictions.parquet", "report.html", "checkpoints"}
    assert {path.name for path in run_folder.iterdir()} == names | {"trained-on.safetensors", "tables", "figures"}
    config = yaml.safe_load((run_folder / "config.yaml").read_text())
    assert (config["format"], config["model"]["members"]["lstm"]["local_steps"]) == (1, 4)


@pytest.mark.usefixtures("undrawn_charts")
def test_a_run_is_replaced_only_when_asked_and_other_files_are_kept(run_folder, cohort_folder, tmp_path):
    out = shutil.copytree(run_folder, tmp_path / "run")
    write(out / "notes.txt", "mine")
    before, settings = contents(out), (f"data={cohort_folder}", f"out={out}", "model=persistence", *NO_EXTRAS)
    with pytest.raises(GlucofedError, match="overwrite=true"):
        simulate_in_process(*settings)
    with pytest.raises(GlucofedError, match="sites=9 is more than the 4"):
        simulate_in_process(*settings, "overwrite=true", "sites=9")
    assert contents(out) == before
    write(out / "figures" / "mine.png", "mine")
    with pytest.raises(GlucofedError, match=r"would delete .*mine\.png"):
        simulate_in_process(*settings, "overwrite=true")
    (out / "figures" / "mine.png").unlink()

    simulate_in_process(*settings, "overwrite=true")
    assert load_model(out).name == "persistence" and (out / "notes.txt").read_text() == "mine"
    assert not (out / "checkpoints" / "lstm").exists()


def test_a_folder_that_is_no_run_is_never_written_to(cohort_folder, tmp_path):
    write(tmp_path / "patients" / "a.csv", "precious")
    with pytest.raises(GlucofedError, match="not a run folder"):
        simulate_in_process(f"data={cohort_folder}", f"out={tmp_path}", "overwrite=true")
    assert list(contents(tmp_path).values()) == [b"precious"]


def test_two_runs_cannot_share_a_folder(tmp_path):
    with (
        working_in(tmp_path, False),
        pytest.raises(GlucofedError, match="Another run"),
        working_in(tmp_path, True),
    ):
        pass


def test_an_interrupted_run_keeps_its_checkpoint_and_no_patient_data(cohort_folder, tmp_path):
    def interrupted(jobs, timeout_s):
        if (tmp_path / "in-progress" / "checkpoints").exists():
            raise KeyboardInterrupt
        return call_clients(jobs, timeout_s)

    with pytest.raises(KeyboardInterrupt):
        simulate_in_process(f"data={cohort_folder}", f"out={tmp_path}", "model=lstm", *QUICK, dispatch=interrupted)
    assert load_model(tmp_path / "in-progress" / "checkpoints" / "lstm").name == "lstm"
    assert {path.name for path in (tmp_path / "in-progress").iterdir()} == {"config.yaml", "checkpoints"}


@pytest.mark.parametrize("path", ["My Data (2024), v2/é", "2024", "a=b", "${x}"])
def test_paths_are_taken_as_typed(path):
    assert str(SimulationConfig.compose([f"data={path}", "out=o", "model=arx"]).simulation.data) == path


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("model=lsmt", "Unknown model 'lsmt'. Did you mean 'lstm'"),
        ("strategy=sgd", "Unknown strategy 'sgd'. Choose from: ditto, fedadam"),
        ("privacy=noisy", "Unknown privacy 'noisy'"),
        ("round=3", "Unknown setting 'round'. Did you mean 'rounds'"),
        ("model.ridg=3", "Did you mean 'model.ridge'"),
        ("fraction_train=0.5", "Did you mean 'strategy.fraction_train'"),
        ("+colour=red", "no setting 'colour'"),
        ("+model._target_=os.system", "no setting 'model._target_'"),
        ("rounds=0", "rounds=0"),
        ("rounds=many", "rounds='many'"),
        ("rounds=1,2", "Cannot apply"),
        ("strategy.fraction_train=2", "fraction_train=2"),
        ("lstm", "Write settings as key=value"),
        ("out=", "out=DIR"),
        ("data=", "data=PATH"),
    ],
)
def test_a_wrong_setting_is_named(override, cause):
    with pytest.raises(GlucofedError, match=cause):
        SimulationConfig.compose(["data=d", "out=o", "model=arx", override])
