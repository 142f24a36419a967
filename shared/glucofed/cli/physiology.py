"""`glucofed physiology`."""

import json
from typing import Annotated

from typer import Option

from glucofed.cli.options import Json, Paths, Patient, with_read_options
from glucofed.records.options import ReadOptions


@with_read_options()
def physiology(
    paths: Paths,
    weight_kg: Annotated[
        float | None, Option(metavar="KG", help="The patient's weight. Default: the recorded weight, or 70.")
    ] = None,
    days: Annotated[float, Option(help="How many days to fit, from the end of the insulin log.")] = 7,
    sweeps: Annotated[int, Option(help="The length of the sampler's chain. More sweeps take longer.")] = 5000,
    seed: Annotated[int, Option(help="The random seed for the sampler.")] = 0,
    as_json: Json = False,
    patient: Patient = None,
    *,
    options: ReadOptions,
) -> None:
    """Fit the physiological model to one patient."""
    import glucofed
    from glucofed.cli.patients import read_one, warn_of_notes
    from glucofed.utils.notices import RESEARCH_NOTICE, SYNTHETIC_NOTICE
    from glucofed.utils.terminal import print_table, printable, warn

    timeline = read_one(paths, patient, options)
    result = glucofed.fit_physiology(timeline, weight_kg=weight_kg, days=days, sweeps=sweeps, seed=seed)
    warn_of_notes(timeline)
    for warning in result["warnings"]:
        warn(warning)
    if as_json:
        print(json.dumps(result, indent=2))
        return

    weight = f"{result['weight_kg']:g} kg{' (the default; give --weight-kg)' * result['weight_is_default']}"
    print(f"{printable(timeline.patient)}: {result['readings']:,} readings up to {result['end']}, at {weight}\n")
    rows = [
        [
            name,
            f"{each['median']:.3g}",
            f"{each['lower']:.3g} to {each['upper']:.3g}",
            "yes" if each["identified"] else "no",
            *(f"{each['acceptance']:.0%}", f"{each['r_hat']:.2f}", f"{each['effective_draws']:.0f}"),
        ]
        for name, each in result["parameters"].items()
    ]
    print_table(["Parameter", "Median", "90% interval", "Identified", "Accepted", "R-hat", "Effective draws"], rows)
    print(f"\nThe chain has {'' if result['converged'] else 'not '}converged. {RESEARCH_NOTICE}")
    if timeline.synthetic:
        print(SYNTHETIC_NOTICE)
