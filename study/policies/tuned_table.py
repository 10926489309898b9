"""A nested compliance table that is tuned by simulation, as in JEMSS.

The search climbs from the plain table by moving, inserting and replacing its entries. A full run
for each trial would take hours. So one run on training calls records when and where units come
free and are called away, and that record is replayed under many tables at once.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from random import Random
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from ...core.demand import condense
from ...core.graph import Floats
from ...core.vehicle import State
from .base import Training, Unit, View
from .compliance import compliance_table, ranked_stations
from .terrain import Terrain

_CALLS_PER_STATION = 100
_MOST_CALLS = 2000
_ZONES = 100
_ROUNDS = 8
_MOST_TABLES = 40  # in a round
_MOST_ENTRIES = 150_000  # of times in a replay, which leaves a very large fleet fewer tables
_LEAST_GAIN = 0.0005

Table = tuple[int, ...]  # indices of stations, in the order in which they are filled


class IdleChange(NamedTuple):
    time_s: float
    is_afresh: bool  # the period has just begun, and the units from before do not count
    called_to: list[int]  # a vertex for each unit that has left
    freed_at: list[int]


@dataclass
class IdleHistory:
    """Of one type of unit, in one period."""

    terrain: Terrain
    changes: list[IdleChange] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)  # of idle units, after each change


class TableEdit(NamedTuple):
    """The entry at `drop` goes. `station`, or else that entry, comes in at `rank`."""

    drop: int
    rank: int
    station: int | None = None

    def applied_to(self, table: Table) -> Table:
        entries = list(table)
        dropped = entries.pop(self.drop)
        entries.insert(self.rank, dropped if self.station is None else self.station)
        return tuple(entries)


def tuned_table(view: View) -> dict[Unit, int]:
    """Where training has not seen so many idle units, or this period, it is the plain table."""
    terrain, training, count = view.terrain, view.training, len(view.idle)
    if training is None:
        return compliance_table(view)
    if tuned_table not in training.learnt:
        histories = _rehearse(training, len(terrain.stations))
        training.learnt[tuned_table] = {key: tune(one) for key, one in histories.items()}
    table = training.learnt[tuned_table].get((terrain.period, terrain.unit_type), ())
    if len(table) < count:
        return compliance_table(view)
    return view.fill(terrain.stations[list(table[:count])].tolist(), in_chains=True)


def _rehearse(training: Training, station_count: int) -> dict[tuple[int, str], IdleHistory]:
    histories: dict[tuple[int, str], IdleHistory] = {}

    def recorded(view: View) -> dict[Unit, int]:
        terrain, idle = view.terrain, [(unit, unit.since_s) for unit in view.idle]
        history = histories.setdefault((terrain.period, terrain.unit_type), IdleHistory(terrain))
        is_afresh = view.memory.get("history") is not history
        before = [] if is_afresh else view.memory["idle"]
        view.memory.update(history=history, idle=idle)
        called_to = [
            unit.destination if unit.state is State.RESPONDING else view.vertex(unit)
            for unit, since_s in before
            if (unit, since_s) not in idle
        ]
        freed_at = [view.vertex(unit) for unit, since_s in idle if (unit, since_s) not in before]
        history.changes.append(IdleChange(view.time_s, is_afresh, called_to, freed_at))
        history.counts.append(len(idle))
        return compliance_table(view)

    training.run(recorded, min(_CALLS_PER_STATION * station_count, _MOST_CALLS))
    return histories


def tune(history: IdleHistory) -> Table:
    """The table with the least mean drive that the climb finds, or none if it cannot climb."""
    terrain, counts, random = history.terrain, history.counts, Random(0)
    length, stations = max(counts), terrain.stations
    width = min(_MOST_TABLES, _MOST_ENTRIES // (length * (len(stations) + _ZONES)))
    if width < 2 or not any(change.called_to for change in history.changes):
        return ()
    replay = TableReplay(history)
    usual_counts = np.unique(np.percentile(counts, [10, 30, 50, 70, 90]).round()).astype(int)
    starts = [
        tuple(np.resize(stations.searchsorted(ranked_stations(terrain, usual)), length).tolist())
        for usual in usual_counts.tolist()
    ]
    table = starts[int(replay.mean_drives_s(starts).argmin())]
    nearby = terrain.to_stations_s(stations.tolist()).argsort(axis=1)[:, :5].tolist()

    def any_edit() -> TableEdit:
        rank = random.choice(counts) - 1  # rows that are often in use matter most
        other = min(max(rank + random.choice([-4, -2, -1, 1, 2, 4]), 0), length - 1)
        return random.choice(
            [
                TableEdit(other, rank),
                TableEdit(other, other, random.choice(nearby[table[other]])),
                TableEdit(length - 1, rank, random.randrange(len(stations))),
            ]
        )

    promising: list[TableEdit] = []
    for _ in range(_ROUNDS):
        trials: dict[Table, TableEdit] = {}
        for edit in [*promising, *(any_edit() for _ in range(2 * width))]:
            if len(trials) < width and edit.applied_to(table) != table:
                trials.setdefault(edit.applied_to(table), edit)
        before_s, *after_s = replay.mean_drives_s([table, *trials]).tolist()
        ranked = sorted(zip(after_s, trials, strict=True))
        better = [trial for drive_s, trial in ranked if drive_s < before_s * (1 - _LEAST_GAIN)]
        if not better and len(trials) < width:
            break
        table, promising = (better or [table])[0], [trials[trial] for trial in better[1:]]
    return table


class TableReplay:
    """A unit is its times to the stations and zones. As it drives, they turn into its post's."""

    def __init__(self, history: IdleHistory) -> None:
        terrain, graph = history.terrain, history.terrain.region.graph
        weights = np.zeros((1, graph.vertex_count))
        weights[0, terrain.zones] = terrain.shares
        demand = condense(graph, weights, [1.0], count=_ZONES)
        zones = np.array(demand.vertices)
        column_of = {zone: column for column, zone in enumerate(terrain.zones.tolist())}
        columns = [column_of[zone] for zone in demand.vertices]
        stations = terrain.stations.tolist()
        starts = list({*stations, *(v for change in history.changes for v in change.freed_at)})
        times_s = np.hstack([terrain.to_stations_s(starts), terrain.to_zones_s(starts)[:, columns]])
        self._changes = history.changes
        self._shares = np.array(demand.shares[0], dtype=np.float32)
        self._from_s = dict(zip(starts, times_s, strict=True))
        self._from_stations_s = np.array([self._from_s[station] for station in stations])
        self._zone_near = {
            vertex: int(np.hypot(*(terrain.points_m[zones] - terrain.points_m[vertex]).T).argmin())
            for change in history.changes
            for vertex in change.called_to
        }

    def mean_drives_s(self, tables: list[Table]) -> Floats:
        """By table, the drive to be expected for a call, at the moments when calls came."""
        entries, rows = np.array(tables), np.arange(len(tables))
        station_count, width = self._from_stations_s.shape
        units = np.zeros((len(tables), 0, width), dtype=np.float32)
        posts, total_s, calls, last_s = entries[:, :0], np.zeros(len(tables)), 0, 0.0
        for time_s, is_afresh, called_to, freed_at in self._changes:
            if is_afresh:
                units = units[:, :0]
            else:
                left_s = np.take_along_axis(units, posts[..., None], axis=2)
                driven = np.minimum((time_s - last_s) / (left_s + 1e-3), 1)
                units += driven * (self._from_stations_s[posts] - units)
            for vertex in called_to:
                total_s += units[:, :, station_count:].min(axis=1) @ self._shares
                calls += 1
                nearest = units[:, :, station_count + self._zone_near[vertex]].argmin(axis=1)
                units[rows, nearest] = units[:, -1]
                units = units[:, :-1]
            for vertex in freed_at:
                freed = np.broadcast_to(self._from_s[vertex], (len(tables), 1, width))
                units = np.concatenate([units, freed], axis=1)
            wanted, last_s = entries[:, : units.shape[1]], time_s
            costs = np.take_along_axis(units, wanted[:, None, :], axis=2) ** 2
            posts = wanted[rows[:, None], [linear_sum_assignment(one)[1] for one in costs]]
        return total_s / calls
