"""The folder of a description: its JSON, its page, Table 1 as CSV, and its figures."""

from pathlib import Path

from glucofed.errors import GlucofedError
from glucofed.groups.characteristics import CHARACTERISTICS
from glucofed.groups.description import FILE_NAME, Description
from glucofed.records.timeline import SYNTHETIC_PREFIX
from glucofed.reports.folder import FIGURES, PAGE, TABLES, write_figures, write_tables
from glucofed.reports.group_words import tidy_groups
from glucofed.reports.rendering import TEMPLATES
from glucofed.reports.table_one import description_notes, description_title, table_one, table_one_blocks
from glucofed.utils.files import atomic_folder, is_occupied, remove, write_text

_MEASURES = {measure.name: measure for measure in CHARACTERISTICS}
PLOTTED = {
    "mean-glucose": _MEASURES["mean_mg_dl"],
    "time-in-range": _MEASURES["time_in_range_percent"],
    "time-below-range": _MEASURES["time_below_range_percent"],
    "variation": _MEASURES["cv_percent"],
}
OWN_NAMES = {FILE_NAME, PAGE, TABLES, FIGURES, "table-1.csv", "groups.csv", *(f"{name}.svg" for name in PLOTTED)}
# A file manager leaves this in any folder that it shows.
OWN_NAMES.add(".DS_Store")


def check_description_folder(out: Path, overwrite: bool) -> None:
    if not is_occupied(out):
        return
    if not (out / FILE_NAME).is_file():
        raise GlucofedError(f"{out} exists and holds no description. Choose a new or empty folder.")
    if not overwrite:
        raise GlucofedError(
            f"{out} already holds a description. Choose a new folder, or give --overwrite, which is overwrite=true for "
            "`coordinator describe`."
        )
    for path in out.rglob("*"):
        if path.name.removeprefix(SYNTHETIC_PREFIX) not in OWN_NAMES:
            raise GlucofedError(
                f"{path} is no part of a description, and would be lost. Move it, or choose a new folder."
            )


def write_description(out: Path, description: Description, overwrite: bool) -> None:
    from glucofed.reports.figure import chart_style
    from glucofed.reports.group_charts import forests

    check_description_folder(out, overwrite)
    with atomic_folder(out) as draft:
        write_text(draft / FILE_NAME, description.model_dump_json(indent=2) + "\n")
        write_tables(draft, [table_one(description), tidy_groups(description)], description.synthetic)
        with chart_style():
            urls = write_figures(draft, forests(description, PLOTTED), description.synthetic)
        page = TEMPLATES.get_template("description.html").render(
            title="Table 1",
            verdict=description_title(description),
            synthetic=description.synthetic,
            description=description,
            blocks=list(table_one_blocks(description)),
            notes=description_notes(description),
            charts={"groups": list(urls.values())},
        )
        write_text(draft / PAGE, page)
        if is_occupied(out):
            remove(out.resolve())
