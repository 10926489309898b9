"""Charts for the reports, drawn with no global Matplotlib state left changed.

A chart that is shrunk to fit a phone cannot be read. So whoever draws one gives it no size and no
legend, and `svg` lays it out afresh for each width.
"""

from __future__ import annotations

import io
import warnings
from textwrap import fill
from typing import Any

from markupsafe import Markup
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.text import Text

INK, MUTED, LINE = "#1d2733", "#566270", "#e3e7ec"
# Okabe and Ito's colours, which stay apart for colour-blind readers.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")

WIDE_IN, NARROW_IN = 9.0, 3.7  # at 96 pixels an inch, the second fits a phone of 390 pixels

_RASTER_DPI = 150
_LETTER_IN, _LEGEND_KEY_IN, _LEGEND_ROW_IN = 0.078, 0.6, 0.23


def panels(*labels: tuple[str, str]) -> tuple[Figure, list[Axes]]:
    """A figure with a chart for each pair of an x and a y label."""
    figure = Figure(figsize=(WIDE_IN, 4), layout="constrained")
    row = [figure.add_subplot(1, len(labels), at + 1) for at in range(len(labels))]
    for axes, (across, up) in zip(row, labels, strict=True):
        style_axes(axes).set(xlabel=across, ylabel=up)
    return figure, row


def style_axes(axes: Axes) -> Axes:
    axes.set_prop_cycle(color=PALETTE)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(MUTED)
    axes.tick_params(colors=MUTED)
    axes.grid(color=LINE)
    axes.set_axisbelow(True)
    return axes


def svg(figure: Figure, description: str, width_in: float) -> Markup:
    """The figure as inline SVG of that width, with a description for screen readers."""
    lay_out(figure, width_in)
    for text in figure.findobj(Text):
        text.set_parse_math(False)  # a dollar sign in a user's name is only a dollar sign
    buffer = io.StringIO()
    style = {"svg.fonttype": "none", "svg.hashsalt": f"{description} {width_in}"}
    with rc_context(style), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph")  # the browser's fonts draw the text
        no_metadata = dict.fromkeys(["Creator", "Date", "Format", "Type"])
        figure.savefig(buffer, format="svg", dpi=_RASTER_DPI, metadata=no_metadata)
    rest = buffer.getvalue().partition("<svg ")[2]
    return Markup('<svg role="img" aria-label="{}" ').format(description) + Markup(rest)


def lay_out(figure: Figure, width_in: float) -> None:
    """Put the panels into as many columns as fit, with one legend below them."""
    charts = [axes for axes in figure.axes if axes.get_subplotspec()]  # all but the colour bars
    columns = min(2 if len(charts) == 4 else len(charts), int(width_in // 3))
    rows = -(-len(charts) // columns)
    grid, panel_in = figure.add_gridspec(rows, columns, hspace=0.06), width_in / columns
    before_in = figure.get_figwidth() / charts[0].get_gridspec().ncols  # type: ignore[union-attr]
    for at, axes in enumerate(charts):
        axes.set_subplotspec(grid[at])
    height_in = min(2.2 + panel_in / 5, 3.8)
    if charts[0].get_aspect() != "auto":  # a map
        height_in = max(min(panel_in * charts[0].get_data_ratio(), 7), 2) + 0.3
        height_in += 0.8 * (len(figure.axes) > len(charts))
        for dots in figure.findobj(PathCollection):
            if dots.get_array() is not None:  # dots coloured by a value shrink with the map
                dots.set_sizes(dots.get_sizes() * panel_in / before_in)
    figure.set_size_inches(width_in, rows * height_in + _add_legend(figure, width_in))


def _add_legend(figure: Figure, width_in: float) -> float:
    """List whatever was drawn with a label, once each. Returns the height that this takes."""
    figure.legends.clear()
    named = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if not named:
        return 0
    letters = int((width_in - _LEGEND_KEY_IN) / _LETTER_IN)
    labels = [fill(label, letters) for label in named]
    widest_in = _LEGEND_KEY_IN + _LETTER_IN * min(max(map(len, named)), letters)
    columns = max(int(width_in // widest_in), 1)
    place: Any = {"loc": "outside lower center", "ncols": columns, "columnspacing": 1}
    figure.legend(list(named.values()), labels, frameon=False, markerscale=0.8, **place)
    return _LEGEND_ROW_IN * -(-sum(1 + label.count("\n") for label in labels) // columns)
