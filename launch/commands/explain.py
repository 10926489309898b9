"""`ambuswarm explain`."""

from __future__ import annotations

from difflib import get_close_matches
from pathlib import Path
from typing import Annotated

import typer

from ...core.errors import InputError
from ..terminal import console


def explain(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run's folder.")],
    call: Annotated[str, typer.Argument(metavar="CALL", help="A call's id, as in calls.csv.")],
) -> None:
    """Tell one call's story: who was considered, the bids, and why the winner won."""
    from ...broker.run_folder import read_run
    from ...broker.story import tell

    run = read_run(folder)
    records = {record.call.id: record for record in run.calls}
    if call not in records:
        hint = "".join(f" Did you mean {close!r}?" for close in get_close_matches(call, records, 1))
        raise InputError(f"The run in {folder} has no call {call!r}.{hint}")
    for line in tell(run.stories, records[call]):
        console.print(line)
    if not run.stories:
        console.print("This run held no auctions: only the swarm does.")


def register(app: typer.Typer) -> None:
    app.command()(explain)
