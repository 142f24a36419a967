"""The style that all charts share, and how a chart is embedded in a page."""

import base64
import io
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

INK, MUTED, RULE = "#1c2430", "#5d6878", "#dfe3e8"
BLUE, ORANGE, GREEN, RED, GREY, PURPLE = "#0b62a4", "#c85a00", "#1b8a6b", "#b3261e", "#8a929d", "#7b2d9e"
WIDTH_INCHES = 9.2
# This width suits a phone, or half of a page.
NARROW_INCHES = 4.2
STYLE: dict[Any, Any] = {
    "font.size": 9.5,
    "text.color": INK,
    "text.parse_math": False,  # A patient's id is text, even with dollar signs in it.
    "axes.edgecolor": MUTED,
    "axes.labelcolor": INK,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # Finding a title's place would measure every tick again.
    "axes.axisbelow": True,
    "grid.color": RULE,
    "legend.frameon": False,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "svg.hashsalt": "glucofed",
}
# Matplotlib's settings are global, and a service draws on several threads.
_DRAWING = threading.RLock()


@contextmanager
def chart_style() -> Iterator[None]:
    with _DRAWING, matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def new_figure(height_inches: float, width_inches: float = WIDTH_INCHES) -> Figure:
    return Figure(figsize=(width_inches, height_inches), layout="constrained")


def new_panel(height_inches: float) -> tuple[Figure, Axes]:
    """A figure of its own, so that a page can set two side by side, or on a phone one above the other."""
    figure = new_figure(height_inches, NARROW_INCHES)
    return figure, figure.subplots()


def legend_below(figure: Figure, **options: Any) -> None:
    """Draw the first panel's legend under the figure, with each label only once."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    by_label = dict(zip(labels, handles, strict=True))
    figure.legend(by_label.values(), by_label.keys(), loc="outside lower center", **options)


def data_url(figure: Figure, synthetic: bool) -> str:
    return svg_url(svg(figure, synthetic))


def svg_url(picture: bytes) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(picture).decode()


def svg(figure: Figure, synthetic: bool) -> bytes:
    """It needs no other file. A chart of generated patients says so, even when copied out."""
    if synthetic:
        figure.suptitle("Synthetic data", x=0.995, ha="right", fontsize=9, fontweight="bold", color=ORANGE)
    # `savefig` would draw the whole figure an extra time to work out the layout.
    ConstrainedLayoutEngine().execute(figure)
    figure.set_layout_engine(None)
    picture = io.BytesIO()
    figure.savefig(picture, format="svg", dpi=160, metadata={"Date": None, "Creator": None})
    return picture.getvalue()
