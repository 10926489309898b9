"""`ambuswarm bench`."""

from __future__ import annotations

import typer

from . import envs, live, logs, maps, scaling, shadow, stations


def register(app: typer.Typer) -> None:
    group = typer.Typer(no_args_is_help=True, help="Measure speed, and how work scales.")
    for command in (
        scaling.scaling,
        live.live,
        maps.maps,
        logs.logs,
        stations.stations,
        shadow.shadow,
        envs.envs,
    ):
        group.command()(command)
    app.add_typer(group, name="bench")
