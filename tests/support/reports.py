"""Reports of made-up metrics, and reading their files."""

from datetime import datetime

from glucofed.reports.page import write_report


def report_of(metrics, folder):
    """Writes it into the folder, and returns the page."""
    (folder / "config.yaml").touch()
    write_report(folder, metrics, [], "run", datetime(2024, 3, 20, 12))
    return (folder / "report.html").read_text()
