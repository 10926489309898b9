"""The swarm's own method in one place, which shows what it loses by having no centre.

It has the agents' costs and their positioning step. SciPy stands in for the auction, and the unit
with most to gain always moves first. Its searches are as local as theirs, so it scales as they do.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from ...core.costs import WAIT_MS, setting_out, urgency
from ...core.loss_table import CellLoss, finish
from ...core.service_centre import LocalCoverage, Move, first_post, trade_gain
from ...core.vehicle import WITH_PATIENT
from ...core.voronoi import Cell, find_cell
from .base import Patient, Unit, View

REVIEW_S = 60.0
_FIRST_LIMIT_MS = 400_000
_FIRST_LEVEL = 3


class Cover:
    """The diagram of posts, kept up to date one change at a time."""

    def __init__(self, view: View) -> None:
        self.terrain = view.terrain
        self.posts: dict[str, int] = {}
        self._cells: dict[str, Cell] = {}
        self._tallies: dict[str, CellLoss] = {}
        self._stale: set[str] = set()  # their cells
        self._unsettled: set[str] = set()  # their moves
        self._moved: set[str] = set()  # since the last round of trades

    @classmethod
    def of(cls, view: View) -> Cover:
        before: Cover | None = view.memory.get("cover")
        if before is not None and before.terrain is view.terrain:
            return before
        cover = view.memory["cover"] = cls(view)
        for unit, post in before.posts.items() if before else ():
            cover.place(unit, post)
        return cover

    def place(self, unit: str, post: int | None) -> None:
        if cell := self._cells.get(unit):
            self._stale |= cell.neighbours
        if post is None:
            del self.posts[unit]
            self._cells.pop(unit, None)
            self._tallies.pop(unit, None)
        else:
            self.posts[unit] = post
            self._moved.add(unit)
            self._stale |= self._find(unit).neighbours

    def coverage(self, unit: str) -> LocalCoverage:
        self._refresh()
        cell = self._cells[unit]
        beyond = {far for near in cell.neighbours for far in self._cells[near].neighbours}
        routing, period = self.terrain.routing, self.terrain.period
        self._tallies[unit] = CellLoss.on(routing, period, cell.window, self._tallies.get(unit))
        return LocalCoverage(
            self._tallies[unit],
            cell,
            self.posts[unit],
            [self.posts[near] for near in cell.neighbours],
            [self.posts[far] for far in beyond - cell.neighbours - {unit}],
        )

    def settle(self, vehicles: dict[str, int]) -> None:
        rules, moves = self.terrain.region.rules.positioning, dict[str, Move]()
        while True:
            for unit in sorted((self._unsettled | self._stale) & self.posts.keys()):
                moves.pop(unit, None)
                if move := finish(self.coverage(unit).best_move(vehicles[unit], rules)):
                    moves[unit] = move
            self._unsettled.clear()
            if not moves:
                return
            unit = max(moves, key=lambda unit: moves[unit].gain_s)
            if moves[unit] == finish(self.coverage(unit).best_move(vehicles[unit], rules)):
                self.place(unit, moves[unit].post)
            self._unsettled.add(unit)

    def trade(self, vehicles: dict[str, int]) -> None:
        """Let neighbours exchange posts for as long as that evens out their drives."""
        posts, router = self.posts, self.terrain.router
        travel_ms = router.travel_ms
        movers = sorted(self._moved & posts.keys())
        while movers:
            unit = movers.pop()
            own_ms = travel_ms(vehicles[unit], posts[unit])
            others = sorted(self._cells[unit].neighbours)
            times_ms = router.times_onward(vehicles[unit], [posts[o] for o in others], own_ms)
            gains = {
                other: trade_gain(
                    (own_ms, travel_ms(vehicles[other], posts[other])),
                    (other_ms, travel_ms(vehicles[other], posts[unit])),
                )
                for other, other_ms in zip(others, times_ms, strict=True)
                if other_ms < own_ms
            }
            other = max(gains, key=gains.__getitem__, default=None)
            if other and gains[other] > 0:
                self._stale |= self._cells[unit].neighbours | self._cells[other].neighbours
                posts[unit], posts[other] = posts[other], posts[unit]
                self._refresh()
                movers += [unit, other]
        self._moved.clear()
        self._unsettled.clear()

    def _refresh(self) -> None:
        while self._stale:
            if (stale := self._stale.pop()) in self.posts:
                self._find(stale)

    def _find(self, unit: str) -> Cell:
        router, post, before = self.terrain.router, self.posts[unit], self._cells.get(unit)
        units, posts = list(self.posts), np.array(list(self.posts.values()), dtype=np.int32)
        level, window = _FIRST_LEVEL, before.window if before else None
        while True:
            if window is not None and window.slot(post) >= 0:
                inside = np.flatnonzero(window.slots(posts) >= 0).tolist()
                sites = {units[index]: self.posts[units[index]] for index in inside}
                cell = find_cell(router, window, unit, sites, before)
                if cell.is_proven:
                    break
            window, level = router.window_around(post, level), level + 1
        self._cells[unit] = cell
        self._unsettled.add(unit)
        return cell


def _gather(view: View) -> tuple[Cover, dict[str, int]]:
    """The diagram with the units that are in it at this moment, and where their vehicles are."""
    cover = Cover.of(view)
    vehicles = {unit.id: view.vertex(unit) for unit in view.idle}
    for gone in [unit for unit in cover.posts if unit not in vehicles]:
        cover.place(gone, None)
    posts = {
        unit: first_post(view.terrain.region, view.terrain.router, vertex)
        for unit, vertex in vehicles.items()
        if unit not in cover.posts
    }
    cover.posts.update(posts)  # all at once, so that no cell is found with the others missing
    for unit, post in posts.items():
        cover.place(unit, post)
    return cover, vehicles


def swarm_posts(view: View) -> dict[Unit, int]:
    if not view.terrain.region.rules.positioning.enabled:
        return {unit: unit.home for unit in view.idle}
    cover, vehicles = _gather(view)
    cover.settle(vehicles)
    cover.trade(vehicles)
    return {unit: cover.posts[unit.id] for unit in view.idle}


def swarm_dispatch(view: View) -> dict[Unit, Patient]:
    routing, rules = view.terrain.routing, view.terrain.region.rules
    starts = {unit: setting_out(routing, unit, view.time_s) for unit in view.units}
    units = [
        unit
        for unit, (_, delay_s) in starts.items()
        if unit.state not in WITH_PATIENT or delay_s <= rules.dispatch.soon_s
    ]
    if not units:
        return {}
    vertices = [starts[unit][0] for unit in units]
    delays_ms = np.rint([1000 * starts[unit][1] for unit in units])
    limits_ms = np.full(len(view.patients), _FIRST_LIMIT_MS)
    while True:
        # A time past a search's limit counts as the limit. If no such pair is chosen, it is exact.
        travel_ms = np.array(
            [
                view.terrain.router.times_to(patient.vertex, vertices, int(limit_ms))
                for patient, limit_ms in zip(view.patients, limits_ms, strict=True)
            ]
        )
        arrivals_ms = np.minimum(travel_ms, limits_ms[:, None]) + delays_ms
        rows, columns = linear_sum_assignment(_savings(view, units, arrivals_ms), maximize=True)
        unsure = rows[travel_ms[rows, columns] > limits_ms[rows]]
        if not len(unsure):
            return {units[c]: view.patients[r] for r, c in zip(rows, columns, strict=True)}
        limits_ms[unsure] *= 2


def _savings(
    view: View, units: list[Unit], arrivals_ms: NDArray[np.float64]
) -> NDArray[np.float64]:
    """What each pair saves against leaving the patient to wait."""
    rules, savings = view.terrain.region.rules, np.empty_like(arrivals_ms)
    column_of = {unit.patient: column for column, unit in enumerate(units)}
    losses_ms: list[int] = []
    for row, patient in enumerate(view.patients):
        terms = urgency(rules, patient.priority, view.time_s - patient.received_s)
        savings[row] = WAIT_MS - arrivals_ms[row]
        if terms.max_cover_ms:
            losses_ms = losses_ms or _losses_ms(view, units)
            savings[row] -= list(map(terms.cover_ms, arrivals_ms[row].tolist(), losses_ms))
        if patient in column_of:
            savings[row, column_of[patient]] += terms.switch_ms
        savings[row] *= terms.weight
    return savings


def _losses_ms(view: View, units: list[Unit]) -> list[int]:
    cover, terrain, idle = _gather(view)[0], view.terrain, set(view.idle)
    return [
        cover.coverage(unit.id).loss_ms(terrain.region, terrain.period) if unit in idle else 0
        for unit in units
    ]
