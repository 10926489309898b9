"""`journal backup`, `journal restore` and `journal actions`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from .flags import option
from .terminal import console


def backup(
    state: Annotated[Path, typer.Argument(metavar="DIR", help="The broker's --state folder.")],
    out: Annotated[Path, option("FILE", "The file to write.")],
) -> None:
    """Copy a broker's journal to one file. The broker may be running."""
    from ...broker.backup import back_up

    back_up(state, out)
    console.print(f"Wrote {out}. It holds patients' locations, so keep it private.")


def restore(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="From `journal backup`.")],
    state: Annotated[Path, option("DIR", "The broker's --state folder, with no journal.")],
) -> None:
    """Give a broker a journal from a backup."""
    from ...broker import backup as backups

    stored = backups.restore(file, state)
    console.print(f"Restored {stored.totals.received:,} calls to {state}.")
    if unreached := [key for key, record in stored.calls.items() if record.arrived_s is None]:
        console.print(
            f"{len(unreached):,} of them had not been reached. Unless another broker knows better, "
            "they will be offered again: see them with `ambuswarm status`, and cancel those that "
            "are over."
        )


def actions(
    state: Annotated[Path, typer.Argument(metavar="DIR", help="The broker's --state folder.")],
) -> None:
    """List who did what through the API, and when, in UTC. The broker may be running."""
    from datetime import UTC, datetime

    from ...console.inquiry import actions_in, reading_journal
    from ...core.wording import printable
    from ...records.explain import action_words

    with reading_journal(state) as journal:
        origin_unix_s = clock.origin_unix_s if (clock := journal.clock()) else 0.0
        for action in actions_in(journal):
            moment = datetime.fromtimestamp(origin_unix_s + action.time_s, UTC)
            console.print(printable(f"{moment:%Y-%m-%dT%H:%M:%SZ} {action_words(action)}"))


def register(app: typer.Typer) -> None:
    group = typer.Typer(no_args_is_help=True, help="Back up, restore and read a broker's journal.")
    for command in (backup, restore, actions):
        group.command()(command)
    app.add_typer(group, name="journal")
