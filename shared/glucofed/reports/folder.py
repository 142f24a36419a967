"""A report's folder: the page, each of its tables as CSV, and each of its figures as SVG."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from glucofed.records.timeline import SYNTHETIC_PREFIX
from glucofed.reports.findings import ResultTable
from glucofed.utils.files import remove, write_bytes, write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PAGE, TABLES, FIGURES = "report.html", "tables", "figures"


def write_tables(folder: Path, tables: Iterable[ResultTable], synthetic: bool) -> None:
    remove(folder / TABLES)
    for table in tables:
        write_table(folder, table, synthetic)


def write_table(folder: Path, table: ResultTable, synthetic: bool) -> None:
    write_text(folder / TABLES / f"{SYNTHETIC_PREFIX * synthetic}{table.name}.csv", table.csv())


def write_figures(folder: Path, figures: Mapping[str, "Figure"], synthetic: bool) -> dict[str, str]:
    """Within `chart_style`. Returns the same pictures as URLs for the page, by name."""
    from glucofed.reports.figure import svg, svg_url

    remove(folder / FIGURES)
    pictures = {name: svg(figure, synthetic) for name, figure in figures.items()}
    for name, picture in pictures.items():
        write_bytes(folder / FIGURES / f"{SYNTHETIC_PREFIX * synthetic}{name}.svg", picture)
    return {name: svg_url(picture) for name, picture in pictures.items()}
