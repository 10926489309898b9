"""The options of `ambuswarm` itself."""

from __future__ import annotations

from importlib.metadata import version
from typing import Annotated

import typer


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"ambuswarm {version('ambuswarm')}")
        raise typer.Exit


def _root(
    _version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    """Coordinate an ambulance fleet with no central dispatcher."""


def register(app: typer.Typer) -> None:
    app.callback()(_root)
