"""The options of `ambuswarm` itself."""

from __future__ import annotations

from typing import Annotated

import typer

from ...runtime.release import RELEASE


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"ambuswarm {RELEASE}")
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
