"""Keeps a unit's Voronoi cell up to date: the part of the map that it reaches before any other.

A unit has one of these for each diagram. Finding a cell takes a search of the map, so it is done
again only when a unit that could shape the cell has moved.
"""

from __future__ import annotations

from ....core.voronoi import Cell
from ..context import Context

# A unit that has yet to meet its neighbours seems to own the whole map. Its search stops at twice
# the vertices of the last, or this many, until the overlay has nobody left to ask and calls `grow`.
_FIRST_VERTICES = 4000


class LocalCell:
    def __init__(self, context: Context, *, heeds_closures: bool) -> None:
        self.cell: Cell | None = None  # None while the unit is not in this diagram
        self.is_proven = True  # or else only part of the cell is known
        self._context = context
        self._heeds_closures = heeds_closures
        self._sites: dict[str, int] = {}
        self._most_vertices = _FIRST_VERTICES
        self._cleared: dict[str, int] = {}  # sites known not to border the present cell

    @property
    def is_alone(self) -> bool:
        return len(self._sites) == 1

    @property
    def neighbours(self) -> frozenset[str]:
        return self.cell.neighbours if self.cell else frozenset()

    def border_with(self, unit: str) -> int:
        return self.cell.borders.get(unit, 0) if self.cell else 0

    def would_border(self, unit: str, vertex: int | None) -> bool:
        if vertex is None or self.cell is None or self._cleared.get(unit) == vertex:
            return False
        if self.cell.would_border(unit, vertex):
            return True
        self._cleared[unit] = vertex
        return False

    def forget_speeds(self) -> None:
        self._sites = {}

    def update(self, vertex: int | None, others: dict[str, int]) -> None:
        if vertex is None:
            self.cell, self.is_proven, self._sites = None, True, {}
            return
        sites = others | {self._context.name: vertex}
        is_unchanged = sites == self._sites or self._only_bystanders_differ(sites)
        self._sites = sites
        if not is_unchanged:
            self._find()

    def grow(self) -> None:
        self._most_vertices *= 2
        self._find()

    def _find(self) -> None:
        context, self._cleared = self._context, {}
        router = context.router if self._heeds_closures else context.open_router
        self.cell = Cell(router, context.name, self._sites, self.cell, self._most_vertices)
        self.is_proven = self.cell.is_proven
        if self.is_proven:
            self._most_vertices = max(2 * self.cell.shape.ball_size, _FIRST_VERTICES)

    def _only_bystanders_differ(self, sites: dict[str, int]) -> bool:
        cell, before = self.cell, self._sites
        if cell is None or not before:
            return False
        if any(sites.get(unit) != before[unit] for unit in (self._context.name, *cell.neighbours)):
            return False
        return not any(
            before.get(unit) != vertex and self.would_border(unit, vertex)
            for unit, vertex in sites.items()
        )
