"""What the commands share on the terminal."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table

from ...core.errors import InputError

if TYPE_CHECKING:
    from ...scenario.city import City

Number = TypeVar("Number", int, float)

# No markup or emoji codes, because names come from users' files.
console = Console(markup=False, emoji=False, highlight=False, soft_wrap=True)
messages = Console(markup=False, emoji=False, highlight=False, soft_wrap=True, stderr=True)

ScenarioArgument = Annotated[
    Path | None,
    typer.Argument(metavar="[SCENARIO]", help="A scenario file. Without it, the sample city."),
]


def parse_items(texts: list[str] | None) -> list[str]:
    """A flag may be repeated, or list its values with commas between."""
    return [item.strip() for text in texts or [] for item in text.split(",") if item.strip()]


def parse_numbers(
    flag: str, texts: list[str] | None, kind: Callable[[str], Number]
) -> list[Number]:
    try:
        return [kind(item) for item in parse_items(texts)]
    except ValueError:
        what = "whole numbers" if kind is int else "numbers"
        given = ",".join(texts or [])
        raise InputError(f"{flag} takes {what} with commas between, not {given!r}.") from None


@contextmanager
def progress(description: str) -> Iterator[Callable[[float, float | None], None]]:
    """Yields `advance(done, total)`. The bar shows only on a terminal."""
    with Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=messages,
        transient=True,
        disable=not messages.is_terminal,
    ) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def read_city(scenario: Path | None) -> City:
    """Open a scenario behind a progress bar, and print its notes."""
    from ...study.cities import open_city

    with progress("Reading the scenario"):
        city = open_city(scenario)
    print_notes(city.notes)
    return city


def print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        messages.print(note)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """The first column is set left, and the rest right."""
    table = Table(box=box.SIMPLE_HEAD)
    for index, name in enumerate(header):
        table.add_column(name, justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*(str(cell) for cell in row))
    console.print(table, soft_wrap=False)
