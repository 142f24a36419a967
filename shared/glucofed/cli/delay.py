"""`glucofed delay`."""

import json

from glucofed.cli.options import IsCohort, Json, Paths, Patient, with_read_options
from glucofed.errors import GlucofedError, NoUsablePatientError
from glucofed.records.options import ReadOptions


@with_read_options()
def delay(
    paths: Paths,
    cohort: IsCohort = False,
    as_json: Json = False,
    patient: Patient = None,
    *,
    options: ReadOptions,
) -> None:
    """Estimate how far a sensor lags finger sticks."""
    import glucofed
    from glucofed.cli.patients import read, warn_of_notes
    from glucofed.utils.notices import RESEARCH_NOTICE, SYNTHETIC_NOTICE
    from glucofed.utils.progress import warn_of_left_out
    from glucofed.utils.terminal import print_table, printable, warn

    found = read(paths, cohort, patient, options)
    results = []
    for name, timeline in found.timelines.items():
        warn_of_notes(timeline)
        try:
            results.append(glucofed.delay(timeline))
        except GlucofedError as error:
            found.left_out[name] = str(error)
    if not results:
        raise NoUsablePatientError(found.left_out)
    warn_of_left_out(found.left_out, warn)
    if as_json:
        print(json.dumps({"patients": results, "left_out": found.left_out} if cohort else results[0], indent=2))
        return

    rows = [
        [each["patient"], str(each["pairs"]), "cannot tell", "-", "-", "-"]
        if each["reason"]
        else [
            *(str(each[name]) for name in ("patient", "pairs", "delay_min")),
            "{} to {}".format(*each["interval_min"]),
            *(f"{each[name]:.1f}%" for name in ("mard_percent", "corrected_mard_percent")),
        ]
        for each in results
    ]
    print_table(["Patient", "Pairs", "Delay, min", "90% interval", "MARD as read", "MARD corrected"], rows)
    print()
    for each in (each for each in results if each["reason"]):
        print(printable(f"Cannot tell for {each['patient']}: {each['reason']}."))
    if at_limit := [each["patient"] for each in results if each["at_limit"]]:
        print(printable(f"For {', '.join(at_limit)}, the best fit may lie outside the 0 to 50 minutes that are tried."))
    if not all(each["reason"] for each in results):
        print(
            "Each pair is corrected by a delay estimated from other pairs. Any error in the meter's clock "
            "counts as delay."
        )
    print(RESEARCH_NOTICE)
    if any(each["synthetic"] for each in results):
        print(SYNTHETIC_NOTICE)
