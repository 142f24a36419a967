"""The tables that studies have in common."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from glucofed.config.settings import Settings
from glucofed.evaluation import ranking
from glucofed.evaluation.measures import MEASURES
from glucofed.reports.findings import ResultTable
from glucofed.reports.verdict import figure_or_dash
from glucofed_simulations.studies.core.results import OWN_ARX, PERSISTENCE, RESAMPLES, Contender, Results

# A Plackett-Luce fit takes far longer than a mean.
RANKING_RESAMPLES = 100
SHOWN_MEASURES = {
    "rmse": ("RMSE", "{:.2f}"),
    "mse": ("MSE", "{:.0f}"),
    "mae": ("MAE", "{:.2f}"),
    "mard_percent": ("MARD %", "{:.1f}"),
    "r2": ("R²", "{:.2f}"),
    "correlation": ("r", "{:.2f}"),
    "fit": ("Fit", "{:.2f}"),
    "time_gain_min": ("Time gain, min", "{:.1f}"),
    "clarke_a_percent": ("Clarke A %", "{:.1f}"),
    "parkes_a_percent": ("Parkes A %", "{:.1f}"),
    "dts_a_percent": ("DTS A %", "{:.1f}"),
    "path_rmse": ("Path RMSE", "{:.2f}"),
    "path_mape_percent": ("Path MAPE %", "{:.1f}"),
}
Row = dict[str, str | int | float | None]


class Claim(Settings):
    """`held` is None where the data does not decide."""

    claim: str
    held: bool | None
    evidence: str


def lower_error(
    results: Results,
    claim: str,
    ones: Sequence[Contender],
    others: Sequence[Contender],
    horizon_min: int,
    measure: str = "rmse",
) -> Claim:
    """That some entries have a lower error than others, on average."""
    mean, low, high = results.difference(ones, others, horizon_min, measure)
    held = True if high < 0 else False if low > 0 else None
    evidence = f"{SHOWN_MEASURES[measure][0]} {mean:+.2f} ({interval(low, high, '{:+.2f}')}) at {horizon_min} min"
    return Claim(claim=claim, held=held, evidence=evidence if np.isfinite(mean) else "The models did not run")


def claims_table(claims: Sequence[Claim]) -> ResultTable:
    words = {True: "Held", False: "Did not hold", None: "Undecided"}
    rows = [[each.claim, words[each.held], each.evidence] for each in claims]
    caption = "Claims on this cohort: differences are in mg/dL, with their 95% intervals"
    return ResultTable("claims", caption, ["Claim", "Outcome", "Evidence"], rows, text_columns=3)


def interval(low: float, high: float, form: str = "{:.2f}") -> str:
    return f"{form.format(low)} to {form.format(high)}" if np.isfinite(low) else "-"


def score_records(results: Results) -> list[Row]:
    records: list[Row] = []
    for entry, horizon in product(results.entries, results.horizons_min):
        record: Row = {**entry._asdict(), "windows": results.windows, "horizon_min": horizon}
        record["points"] = int(results.by_patient(entry, horizon, "points").sum())
        figures = {name: ranking.mean_with_interval(results.by_patient(entry, horizon, name)) for name in MEASURES}
        for name, three in (figures | {"gain_over_own_arx": results.difference([OWN_ARX], [entry], horizon)}).items():
            record |= {name + end: _number(each) for end, each in zip(("", "_low", "_high"), three, strict=True)}
        records.append(record)
    return records


def patient_records(results: Results) -> list[Row]:
    records: list[Row] = []
    for entry, horizon in product(results.entries, results.horizons_min):
        columns = {name: results.by_patient(entry, horizon, name) for name in ("points", "validation_rmse", *MEASURES)}
        for row, patient in enumerate(results.patients):
            figures = {name: _number(column[row]) for name, column in columns.items()}
            records.append(
                {"patient": patient, **entry._asdict(), "windows": results.windows, "horizon_min": horizon, **figures}
            )
    return records


def records_table(name: str, records: Sequence[Row]) -> ResultTable:
    def cell(value: object) -> str:
        return "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)

    return ResultTable(
        name, "", list(records[0]), [list(map(cell, record.values())) for record in records], shown="file"
    )


def rmse_table(results: Results, caption: str, name: str = "rmse") -> ResultTable:
    rows = [
        [str(entry), *(f"{results.mean(entry, each):.2f}" for each in results.horizons_min)]
        for entry in results.entries
    ]
    return ResultTable(name, caption, ["Model", *(f"{each} min" for each in results.horizons_min)], rows)


def measures_table(results: Results, horizon_min: int) -> ResultTable:
    def cells(entry: Contender) -> list[str]:
        rmse, *rest = (
            figure_or_dash(form, results.mean(entry, horizon_min, name)) for name, (_, form) in SHOWN_MEASURES.items()
        )
        return [
            str(entry),
            rmse,
            interval(*ranking.mean_with_interval(results.by_patient(entry, horizon_min))[1:], "{:.1f}"),
            *rest,
        ]

    first, *titles = (title for title, _ in SHOWN_MEASURES.values())
    caption = f"All measures at {horizon_min} minutes: means over patients, with errors in mg/dL"
    return ResultTable(
        f"measures-{horizon_min}",
        caption,
        ["Model", first, "95% interval", *titles],
        list(map(cells, results.entries)),
        "folded",
    )


def published_comparison(
    results: Results,
    name: str,
    caption: str,
    columns: Sequence[tuple[str, int]],
    rows: Mapping[Contender, Sequence[float | None]],
) -> ResultTable:
    """Columns are measures at horizons, and each row has the paper's figures for them."""

    def cells(entry: Contender, published: Sequence[float | None]) -> list[str]:
        pairs = (
            (SHOWN_MEASURES[measure][1], results.mean(entry, horizon, measure), theirs)
            for (measure, horizon), theirs in zip(columns, published, strict=True)
        )
        return [str(entry), *(figure_or_dash(form, each) for form, *both in pairs for each in both)]

    titles = [
        title for measure, horizon in columns for title in (f"{SHOWN_MEASURES[measure][0]}, {horizon} min", "Paper")
    ]
    rows = {**dict.fromkeys((PERSISTENCE, OWN_ARX), (None,) * len(columns)), **rows}
    return ResultTable(name, caption, ["Model", *titles], [cells(*row) for row in rows.items() if results.has(row[0])])


def ranking_records(results: Results, entries: Sequence[Contender], horizons_min: Sequence[int]) -> list[Row]:
    """Best first. Entries with the very same forecasts are tested as one, and share its figures."""
    entries = [entry for entry in entries if results.has(entry)]
    rmse = np.array([[results.by_patient(entry, each) for entry in entries] for each in horizons_min])
    losses = np.mean([results.losses(entries, each) for each in horizons_min], axis=0)
    _, distinct, place = np.unique(rmse.round(5).swapaxes(0, 1).reshape(len(entries), -1), True, True, axis=0)
    if len(distinct) < 2 or not np.isfinite(rmse).all():
        return []
    chances = ranking.chances_of_winning(rmse[:, distinct].transpose(2, 0, 1), RANKING_RESAMPLES, seed=0)
    tests = (ranking.confidence_set_p_values, ranking.superiority_p_values)
    enough = len(losses) >= ranking.MIN_BLOCKS
    p_values = [test(losses[:, distinct], RESAMPLES, 0) if enough else np.full(len(distinct), np.nan) for test in tests]
    figures = np.column_stack([chances, *p_values])[place]
    names = ("chance", "chance_low", "chance_high", "mcs_p", "spa_p")
    horizons = " and ".join(map(str, horizons_min))
    return [
        {
            **entries[row]._asdict(),
            "horizons_min": horizons,
            **dict(zip(names, map(_number, figures[row]), strict=True)),
        }
        for row in np.argsort(-figures[:, 0], kind="stable")
    ]


def ranking_table(records: Sequence[Row], shown_open: bool) -> ResultTable:
    def cells(record: Row) -> list[str]:
        chance, low, high, *p_values = (np.nan if each is None else float(each) for each in list(record.values())[4:])
        tests = (figure_or_dash("{:.3f}", each) for each in p_values)
        return [str(entry_of(record)), f"{chance:.2f}", interval(low, high), *tests]

    horizons = str(records[0]["horizons_min"])
    return ResultTable(
        f"ranking-{horizons.replace(' ', '-')}",
        f"Ranking at {horizons} minutes: a p-value under {ranking.SIGNIFICANCE} means that another model is better",
        ["Model", "Chance of ranking first", "95% interval", "Confidence set, p", "SPA, p"],
        list(map(cells, records)),
        "open" if shown_open else "folded",
    )


def entry_of(record: Row) -> Contender:
    return Contender(*(str(record[name]) for name in Contender._fields))


def _number(figure: float) -> float | None:
    return float(figure) if np.isfinite(figure) else None
