"""`glucofed study delay`: raw currents calibrated on the other subjects, and each subject's delay (Biswas 2024)."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from glucofed.clinical.currents import Experiment, experiment
from glucofed.clinical.lag import Pairs, mean_absolute_difference
from glucofed.errors import GlucofedError, RunFailedError
from glucofed.models.accuracy import mard_percent
from glucofed.records.timeline import SYNTHETIC_PREFIX, Timeline
from glucofed.records.traces import Analyte, read_traces
from glucofed.utils.arrays import Arrays, Floats
from glucofed.utils.progress import warn_of_left_out
from glucofed_simulations.config import SimulationConfig
from glucofed_simulations.studies.core.base import Study
from glucofed_simulations.studies.core.runner import Job, Runner
from glucofed_simulations.studies.core.tasks import Task
from glucofed_simulations.studies.core.worker_context import WorkerContext
from glucofed_simulations.studies.delay_findings import Accuracy, DelayFindings, Overall, SubjectDelay
from glucofed_simulations.synthetic.traces import Planted, generate_traces

Algorithm = Literal["gradient_boosting", "xgboost", "catboost"]
MIN_SUBJECTS = 3
HYPERKETONAEMIA_MMOL_L = 1.5


class Calibrate(Task):
    """Fits the other subjects' `features` to their `blood`, and predicts the levels of the `held_out` subject."""

    algorithm: Algorithm
    trees: int
    depth: int
    seed: int

    def run(self, worker: WorkerContext, given: Arrays) -> Arrays:
        return {
            "levels": np.asarray(self._regressor().fit(given["features"], given["blood"]).predict(given["held_out"]))
        }

    def _regressor(self) -> Any:
        shared = {
            "n_estimators": self.trees,
            "max_depth": self.depth,
            "learning_rate": 0.08,
            "random_state": self.seed % 2**31,
        }
        if self.algorithm == "xgboost":
            from xgboost import XGBRegressor

            return XGBRegressor(**shared, subsample=0.8, n_jobs=1)
        if self.algorithm == "catboost":
            from catboost import CatBoostRegressor

            return CatBoostRegressor(**shared, thread_count=1, silent=True, allow_writing_files=False)
        from sklearn.ensemble import GradientBoostingRegressor

        return GradientBoostingRegressor(**shared, subsample=0.8)


class DelayStudy(Study):
    findings_type = DelayFindings
    libraries = ("xgboost", "catboost")
    has_cohort = False

    algorithms: tuple[Algorithm, ...] = Field(min_length=1)
    trees: int = Field(ge=1, le=10_000)
    depth: int = Field(ge=1, le=12)
    # These two describe the experiments that are generated when no data is given.
    subjects: int = Field(ge=1, le=100)
    noise: float = Field(ge=0, le=0.5)

    def check(self, config: SimulationConfig) -> None:
        if config.simulation.synthetic.patients:
            raise GlucofedError("The delay study generates traces, not patients. Give study.subjects=N.")

    def run(self, config: SimulationConfig, timelines: dict[str, Timeline], runner: Runner) -> dict[str, Any]:
        data = config.data
        rows, planted = (
            generate_traces(self.subjects, self.noise, config.run.seed) if data is None else (read_traces(data), {})
        )
        experiments, left_out = _experiments(rows)
        aligned, jobs = {key: each.aligned() for key, each in experiments.items()}, {}
        for analyte, subject in experiments:
            others = [each for key, each in aligned.items() if key[0] == analyte and key[1] != subject]
            features, blood = map(np.concatenate, zip(*others, strict=True))
            given = {"features": features, "blood": blood, "held_out": experiments[analyte, subject].features}
            for algorithm in self.algorithms:
                task = Calibrate(algorithm=algorithm, trees=self.trees, depth=self.depth, seed=config.run.seed)
                jobs[analyte, algorithm, subject] = Job(f"{algorithm} for {analyte}, without {subject}", task, given)
        levels = {key: arrays["levels"].astype(float) for key, arrays in runner.run("Calibrating", jobs).items()}
        if not levels:
            raise RunFailedError("Every calibration failed.")
        subjects = {subject for _, subject in experiments}
        return _findings(experiments, levels, planted) | {
            "synthetic": any(subject.startswith(SYNTHETIC_PREFIX) for subject in subjects),
            "patients": len(subjects),
            "left_out": left_out,
            "noise": None if data else self.noise,
            "generated": None if data else rows,
        }


def _experiments(rows: pd.DataFrame) -> tuple[dict[tuple[str, str], Experiment], dict[str, str]]:
    experiments: dict[tuple[str, str], Experiment] = {}
    left_out = {}
    for analyte in filter(lambda each: (rows.analyte == each).any(), Analyte):
        usable, with_gain = {}, set()
        for subject, own in rows[rows.analyte == analyte].groupby("subject", sort=False):
            try:
                usable[analyte.value, str(subject)] = experiment(own, analyte)
                with_gain.add(bool((own.signal == "gain").any()))
            except GlucofedError as error:
                left_out[f"{subject}, {analyte}"] = str(error)
        if len(usable) < MIN_SUBJECTS:
            causes = "".join(f"\n  {name}: {cause}" for name, cause in list(left_out.items())[:20])
            raise GlucofedError(
                f"Too few subjects for {analyte}: leaving one out needs {MIN_SUBJECTS}, and there are {len(usable)} "
                f"usable.{causes}"
            )
        if len(with_gain) > 1:
            raise GlucofedError(f"Only some subjects have a gain for {analyte}. Give one for all of them, or for none.")
        experiments |= usable
    warn_of_left_out(left_out)
    return experiments, left_out


def _findings(
    experiments: dict[tuple[str, str], Experiment], levels: dict[tuple[str, Algorithm, str], Floats], planted: Planted
) -> dict[str, Any]:
    delays, corrected, groups = [], [], dict[tuple[str, str], list[Pairs]]()
    for (analyte, algorithm, subject), level in levels.items():
        own = experiments[analyte, subject]
        pairs = own.pairs(level, mean_absolute_difference)
        groups.setdefault((analyte, algorithm), []).append(pairs)
        about = {"analyte": analyte, "algorithm": algorithm, "subject": subject}
        delays.append(
            SubjectDelay(
                **about,
                **_accuracies([pairs], analyte),
                delay_min=pairs.delay_min(),
                interval_min=pairs.interval_min(),
                planted_min=planted.get((analyte, subject)),
                rejected=own.rejected,
                mad_by_delay=pairs.loss(pairs.blood, pairs.sensor).tolist(),
            )
        )
        corrected.append(
            pd.DataFrame(
                about | {"minute": own.minute, "blood_minute": own.minute - pairs.delay_min(), "mmol_l": level}
            )
        )
    overall = [
        Overall(analyte=analyte, algorithm=algorithm, **_accuracies(each, analyte))
        for (analyte, algorithm), each in groups.items()
    ]
    return {"delays": delays, "overall": overall, "corrected": pd.concat(corrected)}


def _accuracies(subjects: list[Pairs], analyte: str) -> dict[str, Any]:
    blood = np.concatenate([each.blood for each in subjects])

    def accuracy(sensor: Floats) -> Accuracy:
        mistakes = int(((blood > HYPERKETONAEMIA_MMOL_L) != (sensor > HYPERKETONAEMIA_MMOL_L)).sum())
        return Accuracy(
            mad_mmol_l=np.abs(sensor - blood).mean(),
            mard_percent=mard_percent(blood, sensor),
            correlation=np.corrcoef(blood, sensor)[0, 1] if np.ptp(blood) * np.ptp(sensor) else None,
            mistakes=mistakes if analyte == Analyte.KETONE else None,
        )

    return {
        "pairs": len(blood),
        "as_read": accuracy(np.concatenate([each.sensor[:, 0] for each in subjects])),
        "corrected": accuracy(np.concatenate([each.corrected() for each in subjects])),
    }


STUDY = DelayStudy
