"""`ambuswarm bench`."""

from __future__ import annotations

import typer

from .envs import register_envs
from .live import register_live
from .logs import register_logs
from .maps import register_maps
from .scaling import register_scaling
from .shadow import register_shadow
from .stations import register_stations


def register(app: typer.Typer) -> None:
    bench_app = typer.Typer(no_args_is_help=True, help="Measure speed, and how work scales.")
    for add in (register_scaling, register_live, register_maps, register_logs, register_stations):
        add(bench_app)
    register_shadow(bench_app)
    register_envs(bench_app)
    app.add_typer(bench_app, name="bench")
