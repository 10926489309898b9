"""The options and the help page of `ambuswarm` itself."""

from __future__ import annotations

from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from ...runtime.release import RELEASE
from ..cli import COMMANDS_BY_JOB


class CommandsByJob(TyperGroup):
    """Lists the commands under their jobs. A long summary is wrapped, and never cut off."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        commands = list(self.commands.values())
        for command in commands:
            command.short_help = " ".join((command.help or "").split("\n\n")[0].split())
            commands += getattr(command, "commands", {}).values()

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for job, names in COMMANDS_BY_JOB.items():
            with formatter.section(job):
                formatter.write_dl(
                    [(name.ljust(width), self.commands[name].short_help) for name in names]
                )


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
