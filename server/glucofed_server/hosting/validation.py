"""`coordinator validate`: a model is scored at the sites, and nothing is trained, delivered or promoted."""

from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from glucofed.config.compose import check_overrides, compose_settings
from glucofed.config.repeat import EarlierRun, given_config
from glucofed.errors import GlucofedError
from glucofed.groups.grouping import groupings
from glucofed.models.spec import ModelSpec
from glucofed.utils.files import absolute, write_text
from glucofed_server.app import ServerJob, app
from glucofed_server.config import RunConfig, config_yaml
from glucofed_server.exchange.federation import Federation
from glucofed_server.exchange.tabulation import UNASKED_NOISE, conclude
from glucofed_server.hosting.folder import CoordinatorFolder
from glucofed_server.hosting.latest import LatestModels
from glucofed_server.hosting.launch import CONF_FILE, Destination, names_privacy, new_id, quorum, reported
from glucofed_server.training.run_folder import run_folder
from glucofed_server.training.start import LatestModel, validated_start

# Those of a run that bear on a validation. Its `model` is a run's `start`.
SETTINGS = ("start", "by", "hold_out", "privacy", "baseline", "evaluate", "seed", "min_sites", "wait_s", "timeout_s")


def validate(folder: CoordinatorFolder, overrides: Sequence[str]) -> Path:
    """Returns the folder of the results."""
    with folder.one_run_at_a_time():
        sites, latest = sorted(folder.state.enrolled_sites().values()), LatestModels(folder).model()
        config, destination, settings = validation_settings(overrides, sites, latest)
        if destination.out is None:
            raise GlucofedError("Name the folder for the results with out=DIR.")
        out, run, started = absolute(destination.out), f"validate-{new_id()}", datetime.now(UTC)
        with folder.link() as link, run_folder(out, destination.overwrite) as draft:
            write_text(draft / "config.yaml", config_yaml(settings))
            job = ServerJob(
                run=run,
                config=config,
                folder=draft,
                sites=tuple(sites),
                audit_folder=folder.path,
                latest=latest,
                is_deployed=True,
                is_validation=True,
                privacy_if_needed=None if names_privacy(overrides) else UNASKED_NOISE,
            )
            with link.run(folder.state.enrolled_sites, job.to_flower()) as (grid, context):
                try:
                    app(grid, context)
                finally:
                    conclude(Federation(grid, sites, config, folder.audit), run)
            reported(job, overrides, started)
        folder.audit.record("validation", run=run, model=config.model.name)
    return out


def validation_settings(
    overrides: Sequence[str], sites: Sequence[str], latest: LatestModel | None
) -> tuple[RunConfig, Destination, dict[str, Any]]:
    """The last is what config.yaml records."""
    check_overrides(overrides)
    given = [f"start={text.removeprefix('model=')}" if text.startswith("model=") else text for text in overrides]
    for key in (text.partition("=")[0] for text in given if "=" in text):
        if key.partition(".")[0] not in (*SETTINGS, *Destination.model_fields, "config"):
            raise GlucofedError(f"A validation has no setting '{key}'. It has model, out, {', '.join(SETTINGS[1:])}.")
    settings = compose_settings(CONF_FILE, [text for text in given if not text.startswith("config=")])
    repeated, named = given_config(given), {text.partition("=")[0].partition(".")[0] for text in given}
    if repeated:
        earlier = EarlierRun.read(repeated).settings
        settings |= {key: earlier[key] for key in earlier.keys() & {*SETTINGS} - named}
    if settings["start"] == "auto":
        settings["start"] = "latest" if latest else "starter"
    config, rest = RunConfig.from_config(settings)
    groupings(config.asked_by)
    start = validated_start(config.start, latest)
    # The sites that never trained the model are not pooled with those that did.
    unseen = tuple(name for name in sites if name not in start.trained_on.sites)
    hold_out = config.hold_out or (unseen if len(sites) - len(unseen) >= config.fewest_sites else ())
    extras = config.evaluate.model_copy(update={"alone": False})
    config = config.model_copy(update={"model": ModelSpec.of(start.model), "hold_out": hold_out, "evaluate": extras})
    config = config.model_copy(update={"min_sites": quorum(config, sites)})
    settled = config.model_dump(mode="json", include={"start", "hold_out", "evaluate", "min_sites"})
    return config, Destination.checked(rest), {key: settings[key] for key in (*SETTINGS, "out")} | settled
