"""The swarm's own method in one place, which shows what it loses by having no centre.

It has the agents' costs and their positioning step. SciPy stands in for the auction, and the unit
with most to gain always moves first. Its searches are as local as theirs, so it scales as they do.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy.optimize import linear_sum_assignment

from ...core.costs import WAIT_MS, Readiness, readiness, urgency
from ...core.graph import Floats
from ...core.rules import ANY_AMBULANCE, Footing
from ...core.service_centre import Move, best_move, cover_loss_ms, first_post, trade_gain
from ...core.vehicle import WITH_PATIENT
from ...core.voronoi import Cell
from .base import Patient, Unit, View
from .by_need import matches_needs

REVIEW_S = 60.0
_FIRST_LIMIT_MS = 400_000
_FIRST_RADIUS_MS = 60_000
_FIRST_VERTICES = 16_000


class Cover:
    """The diagram of posts, kept up to date one change at a time."""

    def __init__(self, view: View) -> None:
        self.terrain = view.terrain
        self.posts: dict[str, int] = {}
        self.fixed: set[str] = set()  # units that may not choose their posts
        self._units: list[str] = []
        self._rows: dict[str, int] = {}
        self._places_m = np.zeros(0, dtype=np.complex128)  # of each row's post; NaN for none
        self._cells: dict[str, Cell] = {}
        self._stale: set[str] = set()  # their cells
        self._unsettled: set[str] = set()  # their moves
        self._moved: set[str] = set()  # since the last round of trades

    @classmethod
    def of(cls, view: View) -> Cover:
        before: Cover | None = view.memory.get("cover")
        if before is not None and before.terrain is view.terrain:
            return before
        cover = view.memory["cover"] = cls(view)
        cover.record(before.posts if before else {})
        for unit, post in list(cover.posts.items()):
            cover.place(unit, post)
        return cover

    def record(self, posts: dict[str, int]) -> None:
        """Note posts, with no cell found yet."""
        if new := [unit for unit in posts if unit not in self._rows]:
            self._rows.update((unit, len(self._units) + row) for row, unit in enumerate(new))
            self._units += new
            self._places_m = np.append(self._places_m, np.full(len(new), np.nan))
        self.posts.update(posts)
        for unit, post in posts.items():
            self._places_m[self._rows[unit]] = complex(*self.terrain.points_m[post])

    def place(self, unit: str, post: int | None) -> None:
        if cell := self._cells.get(unit):
            self._stale |= cell.neighbours
        if post is None:
            del self.posts[unit]
            self._places_m[self._rows[unit]] = np.nan
            self._cells.pop(unit, None)
        else:
            self.record({unit: post})
            self._moved.add(unit)
            self._stale |= self._find(unit).neighbours

    def fix(self, posts: dict[str, int]) -> None:
        self._unsettled |= self.fixed - posts.keys()
        self.fixed = set(posts)
        for unit, post in posts.items():
            if self.posts[unit] != post:
                self.place(unit, post)

    def loss_ms(self, unit: str) -> int:
        self._refresh()
        cell, terrain = self._cells[unit], self.terrain
        posts = [self.posts[near] for near in cell.neighbours]
        return cover_loss_ms(terrain.routing, terrain.period, cell, posts, terrain.unit_type)

    def _best_move(self, unit: str, vehicle: int) -> Move | None:
        if unit in self.fixed:
            return None
        self._refresh()
        cell, terrain = self._cells[unit], self.terrain
        beyond = {far for near in cell.neighbours for far in self._cells[near].neighbours}
        return best_move(
            terrain.routing,
            terrain.period,
            cell,
            [self.posts[near] for near in cell.neighbours],
            [self.posts[far] for far in sorted(beyond - cell.neighbours - {unit})],
            vehicle,
            terrain.unit_type,
        )

    def settle(self, vehicles: dict[str, int]) -> None:
        moves: dict[str, Move] = {}
        taken: Counter[tuple[str, int]] = Counter()  # as with the agents, no post a third time
        while True:
            for unit in sorted((self._unsettled | self._stale) & self.posts.keys()):
                moves.pop(unit, None)
                move = self._best_move(unit, vehicles[unit])
                if move and taken[unit, move.post] < 2:
                    moves[unit] = move
            self._unsettled.clear()
            if not moves:
                return
            unit = max(moves, key=lambda unit: moves[unit].gain_s)
            if moves[unit] == self._best_move(unit, vehicles[unit]):
                self.place(unit, moves[unit].post)
                taken[unit, moves[unit].post] += 1
            self._unsettled.add(unit)

    def trade(self, vehicles: dict[str, int]) -> None:
        """Let neighbours exchange posts for as long as that evens out their drives."""
        posts, router = self.posts, self.terrain.router
        travel_ms = router.travel_ms
        movers = sorted((self._moved & posts.keys()) - self.fixed)
        while movers:
            unit = movers.pop()
            own_ms = travel_ms(vehicles[unit], posts[unit])
            others = sorted(self._cells[unit].neighbours - self.fixed)
            times_ms = router.times_from(vehicles[unit], [posts[o] for o in others], own_ms)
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
                self.record({unit: posts[other], other: posts[unit]})
                self._refresh()
                movers += [unit, other]
        self._moved.clear()
        self._unsettled.clear()

    def _refresh(self) -> None:
        while self._stale:
            if (stale := self._stale.pop()) in self.posts:
                self._find(stale)

    def _find(self, unit: str) -> Cell:
        """Among the posts that are near enough, as the crow flies, to border it."""
        terrain, cell = self.terrain, self._cells.get(unit)
        apart_m = np.abs(self._places_m - self._places_m[self._rows[unit]])
        radius_ms = cell.radius_ms if cell else _FIRST_RADIUS_MS
        most_vertices = _FIRST_VERTICES
        while True:
            is_near = apart_m <= terrain.farthest_m(2 * radius_ms)
            near = [self._units[row] for row in is_near.nonzero()[0].tolist()]
            sites = {name: self.posts[name] for name in near}
            cell = Cell(terrain.router, unit, sites, cell, most_vertices)
            if (
                cell.is_proven
                and not (apart_m[~is_near] <= terrain.farthest_m(2 * cell.radius_ms)).any()
            ):
                break
            radius_ms = max(min(2 * radius_ms, cell.radius_ms), radius_ms) + 1000
            most_vertices += 0 if cell.is_proven else most_vertices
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
    cover.record(posts)  # all at once, so that no cell is found with the others missing
    for unit, post in posts.items():
        cover.place(unit, post)
    cover.fix({unit.id: unit.fixed_post for unit in view.idle if unit.fixed_post is not None})
    return cover, vehicles


def swarm_posts(view: View) -> dict[Unit, int]:
    if not view.terrain.region.rules.positioning.enabled:
        return {unit: unit.home for unit in view.idle}
    cover, vehicles = _gather(view)
    cover.settle(vehicles)
    cover.trade(vehicles)
    return {unit: cover.posts[unit.id] for unit in view.idle}


@matches_needs
def swarm_dispatch(view: View) -> dict[Unit, Patient]:
    routing, rules = view.terrain.routing, view.terrain.region.rules
    ready = {}
    for unit in view.units:
        own = readiness(routing, unit, view.time_s, unit.type)
        delay_s = own.wait_s + view.terrain.paces[0][unit.type].start_s[own.footing]
        if unit.state not in WITH_PATIENT or delay_s <= rules.dispatch.soon_s:
            ready[unit] = own
    if not ready:
        return {}
    units, vertices = list(ready), [own.vertex for own in ready.values()]
    terms = {p: _delays_and_speeds(view, ready, p) for p in {p.priority for p in view.patients}}
    delays_ms, speeds = np.stack([terms[p.priority] for p in view.patients], axis=1)
    for column, (unit, own) in enumerate(ready.items()):
        for row, patient in enumerate(view.patients if own.footing is Footing.RESPONDING else ()):
            if unit.destination != patient.vertex:
                restart_s = rules.restart_s(unit.type, patient.priority, own.wait_s)
                delays_ms[row, column] += round(1000 * restart_s)
    limits_ms = np.full(len(view.patients), _FIRST_LIMIT_MS)
    losses_ms = cache(partial(_losses_ms, view, units))
    while True:
        # A time past a search's limit counts as the limit. If no such pair is chosen, it is exact.
        travel_ms = np.array(
            [
                view.terrain.router.times_to(patient.vertex, vertices, int(limit_ms))
                for patient, limit_ms in zip(view.patients, limits_ms, strict=True)
            ]
        )
        arrivals_ms = np.rint(np.minimum(travel_ms, limits_ms[:, None]) / speeds) + delays_ms
        savings = _savings(view, units, arrivals_ms, losses_ms)
        rows, columns = linear_sum_assignment(savings, maximize=True)
        is_able = savings[rows, columns] > 0
        rows, columns = rows[is_able], columns[is_able]
        unsure = rows[travel_ms[rows, columns] > limits_ms[rows]]
        if not len(unsure):
            return {units[c]: view.patients[r] for r, c in zip(rows, columns, strict=True)}
        limits_ms[unsure] *= 2


def _delays_and_speeds(view: View, ready: dict[Unit, Readiness], priority: int) -> Floats:
    paces = view.terrain.paces[priority - 1]
    delays_s = [own.wait_s + paces[unit.type].start_s[own.footing] for unit, own in ready.items()]
    return np.array([np.rint(1000 * np.array(delays_s)), [paces[u.type].speed for u in ready]])


def _savings(
    view: View, units: list[Unit], arrivals_ms: Floats, losses_ms: Callable[[], list[int]]
) -> Floats:
    """What each pair saves against leaving the patient to wait: nothing, if the unit is unable."""
    rules, savings = view.terrain.region.rules, np.zeros_like(arrivals_ms)
    column_of = {unit: column for column, unit in enumerate(units)}
    own_column = {unit.patient: column for column, unit in enumerate(units)}
    for row, patient in enumerate(view.patients):
        terms = urgency(rules, patient.priority, view.time_s - patient.received_s)
        able = view.able(units, patient)
        columns = [column_of[unit] for unit in able]
        costs = terms.weight * arrivals_ms[row, columns]
        if terms.max_cover_ms or patient.need != ANY_AMBULANCE:
            for index, (unit, column) in enumerate(zip(able, columns, strict=True)):
                is_borrowed = view.is_borrowed(unit, patient.need)
                if terms.max_cover_ms or is_borrowed:
                    arrival_ms, loss_ms = int(arrivals_ms[row, column]), losses_ms()[column]
                    costs[index] = terms.cost(
                        arrival_ms, loss_ms, is_switch=False, is_borrowed=is_borrowed
                    )
        savings[row, columns] = terms.weight * WAIT_MS - costs
        if patient in own_column:
            savings[row, own_column[patient]] += terms.weight * terms.switch_ms
    return savings


def _losses_ms(view: View, units: list[Unit]) -> list[int]:
    """A type that stays at its stations keeps no cover to lose."""
    losses_ms: dict[Unit, int] = {}
    for kind in view.terrain.region.rules.unit_types:
        if kind.repositions and (idle := (own := view.of_type(kind.name)).idle):
            cover = _gather(own)[0]
            losses_ms |= {unit: cover.loss_ms(unit.id) for unit in idle}
    return [losses_ms.get(unit, 0) for unit in units]
