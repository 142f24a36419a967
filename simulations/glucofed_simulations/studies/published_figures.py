"""The papers' own figures, and how to recognise their data."""

from datetime import datetime

from glucofed.utils.arrays import Floats


def fingerprint(glucose_mg_dl: Floats) -> tuple[int, int]:
    """The count and the rounded mean of a patient's readings, which do not depend on how the files are named."""
    return len(glucose_mg_dl), round(glucose_mg_dl.sum() / max(len(glucose_mg_dl), 1))


# Saiti 2024, tables 5.5, 5.6, 5.8, 5.9 and 6.5 to 6.8, as means over its four patients: RMSE at 30, 45 and 60 minutes,
# and Clarke zone A at 60. The last two tables head both tree columns as boosting. The first is taken to be bagging.
SAITI: dict[tuple[str, str, str], tuple[float | None, ...]] = {
    ("saiti_arx", "case I", "direct"): (24.21, 37.44, 48.87, 59.84),
    ("saiti_svr", "case I", "direct"): (25.04, 38.61, 50.72, 63.12),
    ("saiti_linear", "case I", "direct"): (22.99, 34.88, 45.36, 63.0),
    ("saiti_bagging", "case I", "direct"): (18.14, 28.04, 36.51, 70.74),
    ("saiti_boosting", "case I", "direct"): (21.82, 33.53, 43.61, 62.38),
    ("saiti_arx", "case I", "iterated"): (None, None, 45.02, 63.52),
    ("saiti_svr", "case I", "iterated"): (None, None, 50.85, 70.8),
    ("saiti_linear", "case I", "iterated"): (None, None, 22.95, 86.09),
    ("saiti_bagging", "case I", "iterated"): (None, None, 19.98, 87.71),
    ("saiti_boosting", "case I", "iterated"): (None, None, 20.91, 88.35),
    ("saiti_arx", "case II", "direct"): (23.55, 36.2, 47.06, 60.61),
    ("saiti_svr", "case II", "direct"): (23.88, 38.03, 49.33, 64.16),
    ("saiti_linear", "case II", "direct"): (22.42, 33.56, 44.02, 63.79),
    ("saiti_bagging", "case II", "direct"): (17.66, 26.72, 35.64, 71.78),
    ("saiti_boosting", "case II", "direct"): (20.89, 32.4, 42.67, 63.09),
    ("saiti_arx", "case II", "iterated"): (None, None, 45.1, 65.04),
    ("saiti_svr", "case II", "iterated"): (None, None, 52.57, 72.96),
    ("saiti_linear", "case II", "iterated"): (None, None, 20.1, 88.83),
    ("saiti_bagging", "case II", "iterated"): (None, None, 19.26, 90.4),
    ("saiti_boosting", "case II", "iterated"): (None, None, 19.23, 90.63),
}
# D1NAMO's patients 1, 6, 7 and 8.
SAITI_PATIENTS = {(1413, 184), (1280, 170), (988, 150), (1140, 130)}

# Tena et al. 2021, tables 11 to 13: at 30, 60 and 120 minutes.
TENA_MEASURES = ("rmse", "mae", "r2", "correlation", "fit", "mard_percent")
TENA = {
    "mirshekarian": (
        (21.34, 15.38, 0.87, 0.94, 0.68, 10),
        (38.58, 28.58, 0.58, 0.79, 0.41, 20),
        (57.43, 44.08, 0.06, 0.45, 0.08, 32),
    ),
    "meijner": (
        (19.92, 14.21, 0.89, 0.95, 0.71, 10),
        (36.55, 26.67, 0.63, 0.81, 0.45, 19),
        (57.19, 44.2, 0.07, 0.45, 0.08, 33),
    ),
    "gulesir": (
        (22.18, 16.52, 0.86, 0.93, 0.66, 11),
        (37.25, 28.46, 0.62, 0.8, 0.41, 20),
        (55.98, 44.03, 0.11, 0.48, 0.08, 32),
    ),
    "sun": (
        (19.73, 14.54, 0.89, 0.95, 0.7, 10),
        (34.48, 26.67, 0.67, 0.83, 0.45, 19),
        (55.7, 43.76, 0.13, 0.4, 0.09, 32),
    ),
    "idriss": (
        (23.57, 16.59, 0.85, 0.93, 0.66, 12),
        (43.88, 31.66, 0.47, 0.72, 0.34, 22),
        (65.79, 49.97, 0.0, 0.33, -0.04, 36),
    ),
    "aiello": (
        (22.64, 15.89, 0.86, 0.93, 0.67, 11),
        (44.47, 32.67, 0.45, 0.72, 0.32, 23),
        (63.79, 48.63, 0.0, 0.29, -0.01, 35),
    ),
    "zhu": (
        (21.74, 15.93, 0.87, 0.94, 0.67, 11),
        (35.33, 26.64, 0.66, 0.83, 0.45, 18),
        (56.41, 45.63, 0.09, 0.47, 0.05, 36),
    ),
    "mayo": (
        (22.35, 14.99, 0.86, 0.93, 0.69, 10),
        (40.71, 29.06, 0.54, 0.76, 0.4, 20),
        (61.11, 46.82, 0.0, 0.38, 0.02, 33),
    ),
    "munoz": (
        (21.22, 15.74, 0.88, 0.94, 0.67, 12),
        (40.69, 32.7, 0.53, 0.82, 0.32, 26),
        (54.7, 45.05, 0.16, 0.56, 0.06, 37),
    ),
    "khadem": (
        (21.8, 15.23, 0.86, 0.94, 0.68, 11),
        (37.08, 28.3, 0.62, 0.8, 0.41, 21),
        (64.83, 50.56, 0.0, 0.2, -0.06, 38),
    ),
    "mms": (
        (19.57, 14.06, 0.9, 0.95, 0.72, 9),
        (34.93, 25.95, 0.69, 0.84, 0.49, 18),
        (52.4, 40.01, 0.18, 0.56, 0.21, 28),
    ),
    "mmsz": (
        (19.94, 14.37, 0.9, 0.95, 0.72, 9),
        (34.99, 26.01, 0.69, 0.84, 0.48, 18),
        (51.95, 40.36, 0.32, 0.57, 0.19, 29),
    ),
}
# The second cohort of OhioT1DM.
TENA_PATIENTS = {"540", "544", "552", "567", "584", "596"}

# Floriš 2022, tables 4.1, 4.3, 4.5 and 4.7: RMSE at 30, 60 and 120 minutes, and then Clarke zone A.
FLORIS: dict[str, tuple[float, ...]] = {
    "persistence": (22.99, 33.12, 43.69, 83, 66, 44),
    "floris_ffnn": (18.26, 25.52, 27.11, 87, 73, 52),
    "floris_lstm": (17.06, 24.32, 30.2, 90, 78, 55),
    "floris_svr": (17.41, 24.9, 27.48, 90, 80, 60),
}
FLORIS_GLUCOSE = {
    "Count": 11_970,
    "Mean": 137.69,
    "SD": 51.06,
    "Minimum": 50.44,
    "Maximum": 340.5,
    "25%": 99.09,
    "50%": 131.52,
    "75%": 169.35,
}
FLORIS_PERIOD = (datetime(2021, 12, 1), datetime(2022, 4, 8))
FLORIS_PATIENT = (11_970, 138)
# The smallest relative gain from a feature that the thesis counts as a gain.
FLORIS_LEAST_GAIN = 0.01

# Biswas 2024, tables 3.2 and 3.3: MAPE and RMSE along the path to 60 minutes, and then to 180.
BISWAS = {
    "biswas": (3.893, 3.789, 10.416, 10.868),
    "biswas_forest": (4.578, 6.004, 49.739, 33.714),
    "biswas_mlp": (11.45, 9.0041, 44.171, 40.061),
    "biswas_transformer": (9.599, 18.142, 18.604, 36.44),
}
