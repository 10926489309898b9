"""`ambuswarm explain`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from ...core.wording import printable
from .terminal import console


def explain(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run's folder.")],
    call: Annotated[str, typer.Argument(metavar="CALL", help="A call's id, as in calls.csv.")],
) -> None:
    """Tell one call's story: who was considered, the bids, and why the winner won."""
    from ...records.explain import explain_call
    from ...records.folder import read_run

    run = read_run(folder)
    for line in explain_call(run.calls, run.stories, call):
        console.print(printable(line))  # an older run's ids may hold control characters


def register(app: typer.Typer) -> None:
    app.command()(explain)
