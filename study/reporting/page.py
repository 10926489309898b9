"""A report: a title, an answer, and a list of blocks, as one self-contained page of HTML.

A block is a paragraph (any text, in which backticks mark code) or one of the classes here. All
text is escaped. The page loads nothing and runs no script, so it can be mailed or printed.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple, Self

from jinja2 import Environment, FileSystemLoader, StrictUndefined, Template
from markupsafe import Markup, escape

from ...runtime.release import RELEASE
from .html import MISSING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Style = Literal["", "note", "warning", "good", "bad", "highlight", "muted"]

_FIGURE = re.compile(r"[-+\N{MINUS SIGN}\N{MULTIPLICATION SIGN}<>]?\d")
_LONGEST_FIGURE = 34
_PHONE_LETTERS, _PAPER_LETTERS = 42, 104  # about how many fit across a table


class Styled(str):
    """Text with a look. A paragraph may be a note or a warning, and a cell good or bad.

    A row whose first cell is `highlight` or `muted` takes that look as a whole.
    """

    style: Style

    def __new__(cls, text: str, style: Style = "") -> Self:
        styled = super().__new__(cls, text)
        styled.style = style
        return styled


class Heading(NamedTuple):
    text: str
    level: int = 2


class Bullets(NamedTuple):
    items: Sequence[str]


class Cards(NamedTuple):
    items: Sequence[tuple[str, str]]  # a figure, and what it is


class Chart(NamedTuple):
    """A figure from `charts.panels` or a `CityMap`."""

    figure: Figure
    caption: str

    def pictures(self) -> tuple[Markup, Markup]:
        """The chart as SVG for a wide page, and for a phone."""
        from .charts import NARROW_IN, WIDE_IN, svg  # Matplotlib is slow to import

        return svg(*self, WIDE_IN), svg(*self, NARROW_IN)


class Table(NamedTuple):
    """The first column names the rows."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]

    def is_text(self, column: int) -> bool:
        """Text is set to the left, and figures to the right."""
        cells = [text for row in self.rows if (text := str(row[column])) not in ("", MISSING)]
        if not column or max(map(len, cells), default=0) > _LONGEST_FIGURE:
            return True
        return 2 * sum(bool(_FIGURE.match(cell)) for cell in cells) < len(cells)

    def stacking(self) -> str:
        """Where the table is too wide for the page, so that each row becomes a block instead."""
        letters = 0.0
        for column, (name, *cells) in enumerate(zip(self.header, *self.rows, strict=True)):
            pieces = list(map(str, cells))  # a figure is never broken, and text is at its spaces
            words = " ".join(pieces).split() if self.is_text(column) else pieces
            letters += 1.5 + max(map(len, [*str(name).split(), *words]), default=0)
        return ("", "phone", "always")[(letters > _PHONE_LETTERS) + (letters > _PAPER_LETTERS)]


class Fold(NamedTuple):
    """Blocks that open at a click, and are always printed."""

    summary: str
    blocks: Sequence[Block]
    is_open: bool = False


Block = str | Heading | Bullets | Cards | Chart | Table | Fold


class Report(NamedTuple):
    title: str
    subtitle: str
    answer: Sequence[str]  # the main sentence first
    blocks: Sequence[Block]
    credit: str = ""  # for the map's source

    def html(self) -> str:
        return _template().render(report=self, version=RELEASE)


def _with_code(text: str) -> Markup:
    return Markup(re.sub("`([^`]+)`", r"<code>\1</code>", str(escape(text))))


@cache
def _template() -> Template:
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        with_code=_with_code,
        kind=lambda block: type(block).__name__,
        style=lambda text: getattr(text, "style", ""),
    )
    return environment.get_template("page.html")
