"""`ambuswarm explain`."""

from __future__ import annotations

from functools import partial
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
    """Tell one call's story: where its time went, who was busy, and why that unit came."""
    from ...broker.journal import JOURNAL_FILE
    from ...records.explain import RunStories
    from ...records.folder import read_run, running_states
    from ...viewer.place_names import PlaceNames

    states = [folder] if (folder / JOURNAL_FILE).exists() else running_states(folder)
    if states:
        lines = _from_journals(states, call, private)
    else:
        run = read_run(folder)
        names = PlaceNames(run.region, run.compiled_map.names)
        lines = RunStories(run.record, run.region, run.fleet, names.closure).explain(call)
    for line in lines:
        console.print(printable(line))  # an older run's ids may hold control characters


def _from_journals(states: list[Path], call_id: str, is_private: bool) -> list[str]:
    """The call's story from the broker that ran most recently, since another may be down."""
    from ...console.inquiry import account_of, find_call, reading_journal
    from ...core.timetable import Timetable
    from ...maps.store import open_map
    from ...scenario.kit import is_kit, open_kit, with_origin
    from ...viewer.place_names import PlaceNames

    accounts, errors = [], []
    for state in states:
        try:
            with reading_journal(state) as journal:
                record, clock = find_call(journal, call_id), journal.clock()
                timetable = Timetable(clock.origin_unix_s if clock else 0.0)
                tell = partial(account_of, journal, record, is_private=is_private)
                if is_kit(state):
                    kit = open_kit(state)
                    region = with_origin(kit.region, timetable.origin_unix_s)
                    names = PlaceNames(
                        region, open_map(kit.map_path).names if kit.map_path else None
                    )
                    lines = tell(region.timetable, region, kit.units, closure_name=names.closure)
                else:
                    lines = tell(timetable)
                accounts.append((clock.scenario_s if clock else 0.0, lines))
        except InputError as error:
            errors.append(error)
    if not accounts:
        raise errors[0]
    return max(accounts)[1]


def register(app: typer.Typer) -> None:
    app.command()(explain)
