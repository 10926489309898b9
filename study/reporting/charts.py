"""Charts for the reports, drawn with no global Matplotlib state left changed."""

from __future__ import annotations

import io
import warnings

from markupsafe import Markup
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

INK, MUTED, LINE = "#1d2733", "#566270", "#e3e7ec"
# Okabe and Ito's colours, which stay apart for colour-blind readers.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")

_RASTER_DPI = 150


def new_chart(width_in: float = 9, height_in: float = 4.2) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(width_in, height_in), layout="constrained")
    return figure, style_axes(figure.add_subplot())


def style_axes(axes: Axes) -> Axes:
    axes.set_prop_cycle(color=PALETTE)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(MUTED)
    axes.tick_params(colors=MUTED)
    axes.grid(color=LINE)
    axes.set_axisbelow(True)
    return axes


def svg(figure: Figure, description: str) -> Markup:
    """The figure as inline SVG, with a description for screen readers."""
    for text in figure.findobj(Text):
        text.set_parse_math(False)  # a dollar sign in a user's name is only a dollar sign
    buffer = io.StringIO()
    style = {"svg.fonttype": "none", "svg.hashsalt": description}
    with rc_context(style), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph")  # the browser's fonts draw the text
        no_metadata = dict.fromkeys(["Creator", "Date", "Format", "Type"])
        figure.savefig(buffer, format="svg", dpi=_RASTER_DPI, metadata=no_metadata)
    rest = buffer.getvalue().partition("<svg ")[2]
    return Markup('<svg role="img" aria-label="{}" ').format(description) + Markup(rest)
