"""Stores the files of the installed glucofed in stored/<version>/, with its own answers for them.

Run it as `python -m tests.release.make WORK`, with a new folder outside the repository. That will hold keys.
"""

import json
import lzma
import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
import yaml

import glucofed
from glucofed_client import Site, Ward
from glucofed_server import Coordinator
from glucofed_simulations import simulate, study
from tests.release import reading
from tests.release.built_in_models import outline, write_model
from tests.release.copies import PATIENT, ROOT, SITES, STORED, WARD, move, restore
from tests.release.credentials import remove_secrets
from tests.release.editing import execute, lower_floors, replace_text
from tests.release.running import HOST, Services, closed_port, environment, free_port, on_progress, serving
from tests.support.nightscout import documents_of, stand_in

COHORT = Path("run/synthetic-cohort")
SMALL_MLP = ("model.networks=1", "model.hidden_size=2", "model.input_dropout=0", "rounds=3", "tune_steps=10")
BRIEF = ("privacy=none", "rounds=1", "local_steps=2", "tune_steps=2", "max_windows=20", "sweeps=20")
SMALL_MEMBERS = [f"model.members.{name}.{size}_size=2" for name in ("lstm", "seq2seq") for size in ("hidden", "dense")]
KEPT = ("run", "study", "interrupted-study", "hub", *SITES, *(f"{name}-data" for name in SITES), "ensemble")
COMPRESSED_FROM_BYTES = 4096
# It runs past the end of summer time, and names no zone.
CORRECTED_EXPORT = """time,glucose_mg_dl,bolus_u,carbs_g
2025-10-24 08:00,100,40,60
2025-10-24 08:05,350,,
2025-10-24 08:10,110,2,
2025-10-27 12:00,120,,15
2025-10-27 12:05,125,6,
"""


def make_run():
    simulate("synthetic.patients=3", "synthetic.days=3", "out=run", "ray.workers=1", *SMALL_MLP)


def make_studies():
    tasks = set()
    with on_progress(lambda: tasks.update(Path("study").glob("in-progress/tasks/[!.]*"))):
        study(*reading.STUDY, "out=study")
    _interrupt(
        lambda: study(*reading.STUDY, "out=interrupted-study"),
        when=lambda: len([*Path("interrupted-study").glob("in-progress/tasks/[!.]*")]) == len(tasks) - 2,
    )
    _write_json(Path("answers/tasks.json"), {"unfinished": 2})


def make_deployment():
    """North has posted readings, east is revoked, and west's invitation is open. The last run is interrupted."""
    hub, north, south = (Path(name).absolute() for name in ("hub", *SITES))
    coordinator = Coordinator.init(hub, HOST, port=free_port())
    with Services() as services:
        services.start_coordinator(hub)
        for name, numbers in (("north", "1"), ("south", "23"), ("east", "23")):
            Site.join(name, coordinator.invite(name), data=_exports(name, numbers), timezone="Europe/Prague")
        coordinator.revoke("east")
        coordinator.invite("west")
        for site in (north, south):
            lower_floors(site, min_patients=2)
        replace_text(north / "policy.yaml", "min_masking_peers: 0", "min_masking_peers: 1")
        # North compares models, and so keeps a copy of the starter for each patient. One such site is large enough.
        replace_text(south / "policy.yaml", "adopt: better", "adopt: always")
        with serving(north) as client:
            for patient, rows in _batches().items():
                client.post(f"/v1/patients/{patient}/readings", json={"readings": rows}).raise_for_status()
        services.start_sites(coordinator, north, south)
        coordinator.run("model=persistence", "privacy=dp", "privacy.epsilon=3")
        coordinator.run(*SMALL_MLP, "start=random")
        _interrupt(
            lambda: coordinator.run(*SMALL_MLP, "start=random"),
            when=lambda: any(hub.glob("runs/*/in-progress/exchanges/*/mlp-train-2.safetensors")),
        )
    _write_json(Path("answers/posted.json"), _batches())


def make_ward():
    """A site in no federation, which was given no zone: corrections, a label, tokens, a feed and an erasure."""
    site, data = Path(WARD).absolute(), Path(f"{WARD}-data").absolute()
    data.mkdir()
    for patient in ("synthetic-corrected", "synthetic-erased"):
        (data / f"{patient}.csv").write_text(CORRECTED_EXPORT)
    ward, route = Ward(site), "/v1/patients/synthetic-corrected"
    for name, role in (("nurse", "editor"), ("screen", "viewer"), ("leaver", "admin")):
        ward.add_token(name, role)
    with stand_in() as server, serving(site, "--data", data) as client:
        history = glucofed.read_patient(PATIENT)
        entries, treatments = documents_of(history.until(history.period_s[0] + 43_200))
        server.add("entries", entries)
        server.add("treatments", treatments)
        Path("feed-token").write_text(server.token)
        ward.follow("synthetic-followed", server.url, token_file="feed-token")
        edits = [
            ("PUT", {"time": "2025-10-24T08:00", "bolus_u": 4}),
            ("PUT", {"time": "2025-10-24T08:05", "glucose_mg_dl": 105}),
            ("PUT", {"time": "2025-10-27T12:05", "bolus_u": 0}),
            ("POST", {"time": "2025-10-27T13:00", "bolus_u": 30, "fingerstick_mg_dl": 140}),
            ("PUT", {"time": "2025-10-27T13:00", "bolus_u": 3}),
        ]
        for method, row in edits:
            client.request(method, f"{route}/readings", json={"readings": [row]}).raise_for_status()
        client.delete(f"{route}/readings", params={"time": "2025-10-24T08:00", "column": "carbs_g"}).raise_for_status()
        for patient in ("synthetic-corrected", "synthetic-erased"):
            details = {"label": "Bed 3", "carb_ratio_g_per_u": 12}
            client.patch(f"/v1/patients/{patient}/details", json=details).raise_for_status()
        ward.revoke_token("leaver")
        ward.forget("synthetic-erased")
        while not ward.feeds()[0]["reconciled"]:
            time.sleep(0.1)


def make_built_in_models():
    """One run of every model, in a federation that is not kept."""
    hub, site = Path("scratch-hub").absolute(), Path("scratch").absolute()
    coordinator, outlines = Coordinator.init(hub, HOST, port=free_port()), {}
    personal = site / "patients/synthetic-01"
    with Services() as services:
        services.start_coordinator(hub)
        Site.join(site, coordinator.invite(site.name), data=_exports(site.name, "13"))
        replace_text(site / "policy.yaml", "adopt: better", "adopt: always")
        services.start_sites(coordinator, site)
        for name in yaml.safe_load((site / "policy.yaml").read_text())["models"]:
            print(name, flush=True)
            coordinator.run(f"model={name}", *BRIEF)
            if name in reading.OWN_MODELS:
                shutil.copytree(site / "model", f"own-models/{name}")
            else:
                outlines[name] = outline(personal)
        coordinator.run("model=ensemble", "privacy=none", "rounds=3", *SMALL_MEMBERS)
    shutil.copytree(site / "model", "ensemble/global")
    shutil.copytree(personal, "ensemble/personal")
    _write_json(Path("built_in_models.json"), outlines)


def store():
    release = version("glucofed")
    with TemporaryDirectory() as scratch:
        root = Path(scratch)
        for name in (*KEPT, WARD, f"{WARD}-data", "own-models", "answers"):
            shutil.copytree(name, root / name, ignore=shutil.ignore_patterns(".flwr", "cache"))
        shutil.copy("built_in_models.json", root)
        remove_secrets(root / "hub", [root / name for name in SITES])
        move(root, str(Path.cwd()), ROOT)
        # Or the old values would stay in its free pages.
        execute(root / "hub/state.db", "VACUUM")
        _pack(root, STORED / release)
    with TemporaryDirectory() as scratch, closed_port() as port:
        root = restore(release, Path(scratch), port)
        for name, found in _answers(root).items():
            _write_json(root / "answers" / f"{name}.json", json.loads(json.dumps(found).replace(scratch, ROOT)))
        _pack(root / "answers", STORED / release / "answers")


def _answers(root):
    found = {"forecasts": reading.forecasts(root), "own-models": reading.own_forecasts(root)}
    found |= {"status": reading.status(root / "hub"), "ledger": reading.ledger(root / "north")}
    with serving(root / "north", "--no-refresh") as client:
        found["ward"] = reading.ward(client)
    found["models"] = Site(root / "north").models()
    found["administration"] = reading.administration(root / WARD)
    with serving(root / WARD, "--data", root / f"{WARD}-data") as client:
        found["records"] = reading.records(client)
    timeline = glucofed.read_patient(root / PATIENT)
    found["built_in_models"] = {
        name: reading.forecast_of(glucofed.load_model(write_model(outlined, root / "built_in_models" / name)), timeline)
        for name, outlined in json.loads((root / "built_in_models.json").read_text()).items()
    }
    return found


def _exports(site, numbers):
    (folder := Path(f"{site}-data")).mkdir()
    for number in numbers:
        shutil.copy(COHORT / f"synthetic-0{number}.csv", folder)
    return folder


def _batches():
    """A value of every kind for a patient who has an export, and all the records of one who has none."""
    others = {"fingerstick_mg_dl": 131, "bolus_u": 1.5, "basal_u_per_h": 0.8, "long_insulin_u": 12, "carbs_g": 25}
    others |= {"glycaemic_load_g": 14, "ketone_mmol_l": 2.1, "weight_kg": 71, "heart_rate_bpm": 88, "steps": 420}
    others |= {"calories_kcal": 35, "distance_m": 310}
    later = {"time": "2025-01-09T00:10:00+01:00", "glucose_mmol_l": 7.2}
    table = pd.read_csv(COHORT / "synthetic-03.csv").drop(columns=["patient", "flags"], errors="ignore")
    return {
        "synthetic-01": [{"time": "2025-01-08T18:31:00", **others}, later],
        "synthetic-posted": [row.dropna().to_dict() for _, row in table.iterrows()],
    }


def _interrupt(work, when):
    """As Ctrl-C would."""
    pending = [KeyboardInterrupt]

    def look():
        if pending and when():
            raise pending.pop()

    with suppress(KeyboardInterrupt), on_progress(look):
        work()
    assert not pending, "It finished undisturbed."


def _write_json(file, content):
    file.parent.mkdir(exist_ok=True)
    file.write_text(json.dumps(content) + "\n")


def _pack(source, target):
    shutil.rmtree(target, ignore_errors=True)
    for file in (file for file in source.rglob("*") if file.is_file()):
        copy, content = target / file.relative_to(source), file.read_bytes()
        if len(content) >= COMPRESSED_FROM_BYTES:
            copy, content = copy.with_name(f"{copy.name}.xz"), lzma.compress(content)
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(content)


STEPS = {
    step.__name__: step for step in (make_run, make_studies, make_deployment, make_ward, make_built_in_models, store)
}


def main(work, step=None):
    if step:
        # Relative paths keep this machine's out of the settings and the reports.
        os.chdir(work)
        STEPS[step]()
        return
    assert not (STORED / version("glucofed")).exists(), "This version is stored already, and must stay as it is."
    Path(work).mkdir()
    os.environ["TZ"] = reading.MACHINE_ZONE
    for name in STEPS:
        # A study's digests cover the code of one's own models, and a new policy lists them.
        variables = environment() if name == "make_built_in_models" else None
        subprocess.run([sys.executable, "-m", "tests.release.make", work, name], env=variables, check=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
