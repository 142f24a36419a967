"""What glucofed makes of stored files. The release's answers and today's both come from here."""

import io
import json
import re
import sys
from pathlib import Path

import pandas as pd

import glucofed
from glucofed_client import Site, Ward
from glucofed_server import Coordinator
from tests.release.copies import PATIENT
from tests.release.running import output_of

OWN_MODELS = ("tiny", "drift")
# Of the machine on which the files are made.
MACHINE_ZONE = "Europe/Berlin"
PAST = "2025-01-08T19:00"
STUDY = (
    "compare",
    "data=run/synthetic-cohort",
    "study.models=[arx]",
    "models.arx.ridge=100",
    "study.federated=false",
    "ray.workers=1",
)


def forecast_of(model, timeline):
    result = glucofed.forecast(model, timeline, at=PAST)
    tables = {"path": result.path, "risk": result.risk}
    return {
        "model": [model.name, model.variant, model.synthetic],
        "origin": result.origin.isoformat(),
        "current_mg_dl": result.current_mg_dl,
        **{name: _columns(table) for name, table in tables.items()},
    }


def forecasts(root):
    """By each model folder in the runs, at the sites and at the coordinator."""
    timeline = glucofed.read_patient(root / PATIENT)
    folders = sorted(file.parent.relative_to(root) for file in root.rglob("manifest.json"))
    return {
        str(folder): forecast_of(glucofed.load_model(root / folder), timeline)
        for folder in folders
        if folder.parts[0] != "own-models"
    }


def own_forecasts(root):
    folders = [root / "own-models" / name for name in OWN_MODELS]
    program = Path(__file__).with_name("use_own_models.py")
    return json.loads(output_of(sys.executable, program, root / PATIENT, *folders))


def ward(client):
    """Each patient's readings and forecast, less the wording and what depends on the clock."""
    found = {}
    for name in sorted(each["patient"] for each in client.get("/v1/patients").json()["patients"]):
        table = pd.read_csv(io.StringIO(client.get(f"/v1/patients/{name}/readings").text))
        forecast = client.get(f"/v1/patients/{name}/forecast", params={"at": PAST}).json()
        kept = ("model", "variant", "synthetic", "origin", "current_mg_dl", "ketone", "forecast", "risk")
        found[name] = {"readings": _columns(table), **{key: forecast[key] for key in kept}}
    return found


def records(client):
    """Each patient's records by the site's clock, and what staff have changed."""
    found = {}
    for name in sorted(each["patient"] for each in client.get("/v1/patients").json()["patients"]):
        table = pd.read_csv(io.StringIO(client.get(f"/v1/patients/{name}/readings").text))
        details, changes = (client.get(f"/v1/patients/{name}/{route}").json() for route in ("details", "changes"))
        found[name] = {"readings": _columns(table), "details": details, "changes": changes["changes"]}
    return found


def administration(folder):
    ward = Ward(folder)
    feeds = [{key: feed[key] for key in ("patient", "added", "reconciled")} for feed in ward.feeds()]
    # The site's own token is made anew for each copy.
    return {"tokens": ward.tokens()[1:], "feeds": feeds, "access_log": list(ward.access_log())}


def ledger(site):
    """The figures in the finding of `site check`: epsilon, delta, and the runs without noise."""
    (finding,) = (each for each in Site(site).check(data=False) if each["topic"] == "ledger")
    assert finding["result"] == "ok", finding["text"]
    return [float(figure) for figure in re.findall(r"\d+(?:\.\d+)?(?:e-?\d+)?", finding["text"])]


def status(hub):
    found = Coordinator(hub).status()
    return {key: found[key] for key in ("started", "sites", "runs")}


def log_lines(folder):
    return [json.loads(line) for line in (folder / "audit.jsonl").read_text().splitlines()]


def _columns(table):
    return json.loads(json.dumps(table.round(5).to_dict("list")), parse_constant=lambda _: None)
