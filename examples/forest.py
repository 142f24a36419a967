"""A scikit-learn forest on glucofed's inputs and split, scored beside glucofed's baselines on generated patients."""

import numpy as np
from sklearn.ensemble import RandomForestRegressor

import glucofed
from glucofed_simulations.synthetic import generate_cohort

HORIZONS_MIN = (30, 60, 120, 180)


def predict_test_rows(timeline):
    arrays = glucofed.patient_arrays(timeline, horizons_min=HORIZONS_MIN)
    # A forest cannot extrapolate, so it learns the change from the current reading.
    current = arrays.current_mg_dl[:, None]
    change = arrays.targets_mg_dl - current
    train = arrays.train & np.isfinite(change).all(axis=1)
    forest = RandomForestRegressor(n_estimators=30, min_samples_leaf=10, max_features=0.2, random_state=0)
    forest.fit(arrays.inputs[train], change[train])
    return current[arrays.test] + forest.predict(arrays.inputs[arrays.test])


if __name__ == "__main__":
    # For your own patients: glucofed.read_cohort("cohort").timelines
    timelines = {timeline.patient: timeline for timeline in generate_cohort(patients=3, days=10, seed=0)}
    predictions = {patient: predict_test_rows(timeline) for patient, timeline in timelines.items()}
    scores = glucofed.score_predictions(predictions, timelines, horizons_min=HORIZONS_MIN)
    print("RMSE in mg/dL on synthetic data, as the mean over patients:")
    print(scores.replace({"yours": "forest"}).pivot(index="model", columns="horizon_min", values="rmse").round(1))
