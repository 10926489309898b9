"""`ambuswarm explain`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from ...core.errors import InputError
from ...core.wording import printable
from .terminal import console


def explain(
    folder: Annotated[
        Path,
        typer.Argument(
            metavar="DIR", help="A run's folder, even while `swarm` runs; or a broker's --state."
        ),
    ],
    call: Annotated[str, typer.Argument(metavar="CALL", help="A call's id, as in calls.csv.")],
    private: Annotated[
        bool, typer.Option("--private", help="From a journal, show each address and note too.")
    ] = False,
) -> None:
    """Tell one call's story: who was considered, the bids, and why the winner won."""
    from ...broker.journal import JOURNAL_FILE
    from ...records.explain import explain_call
    from ...records.folder import read_run, running_states

    states = [folder] if (folder / JOURNAL_FILE).exists() else running_states(folder)
    if states:
        lines = _from_journals(states, call, private)
    else:
        run = read_run(folder)
        lines = explain_call(run.without_tracks, call, run.briefing.notices)
    for line in lines:
        console.print(printable(line))  # an older run's ids may hold control characters


def _from_journals(states: list[Path], call_id: str, is_private: bool) -> list[str]:
    """From the broker that was running last, since another may be down."""
    from ...console.inquiry import account_of, find_call, reading_journal
    from ...core.notices import Notice
    from ...core.timetable import Timetable
    from ...scenario.kit import is_kit, open_kit, with_origin

    accounts, errors = [], []
    for state in states:
        try:
            with reading_journal(state) as journal:
                record, clock = find_call(journal, call_id), journal.clock()
                timetable = Timetable(clock.origin_unix_s if clock else 0.0)
                planned: tuple[Notice, ...] = ()
                if is_kit(state):
                    region = with_origin(open_kit(state).region, timetable.origin_unix_s)
                    timetable, planned = region.timetable, region.briefing.notices
                lines = account_of(journal, record, timetable, planned, is_private=is_private)
                accounts.append((clock.scenario_s if clock else 0.0, lines))
        except InputError as error:
            errors.append(error)
    if not accounts:
        raise errors[0]
    return max(accounts)[1]


def register(app: typer.Typer) -> None:
    app.command()(explain)
