"""A unit's cell in one diagram, kept in a window that is just large enough to prove it."""

from __future__ import annotations

from ...core.voronoi import Cell, find_cell
from ...core.window import Window
from .context import Context

_FIRST_LEVEL = 3
_SHRINK_AT = 0.55


class LocalCell:
    def __init__(self, context: Context) -> None:
        self.cell: Cell | None = None  # None while the unit is not in this diagram
        self._context = context
        self._sites: dict[str, int] = {}
        self._level = _FIRST_LEVEL
        self._window: Window | None = None
        self._grown_for_ms = 0  # the radius of the cell that last needed a larger window
        self._cleared: dict[str, int] = {}  # sites known not to border the present cell

    @property
    def is_alone(self) -> bool:
        return len(self._sites) == 1

    @property
    def neighbours(self) -> frozenset[str]:
        return self.cell.neighbours if self.cell else frozenset()

    @property
    def is_proven(self) -> bool:
        return self.cell is None or self.cell.is_proven

    def would_border(self, unit: str, vertex: int | None) -> bool:
        if vertex is None or self.cell is None or self._cleared.get(unit) == vertex:
            return False
        if self.cell.would_border(unit, vertex):
            return True
        self._cleared[unit] = vertex
        return False

    def forget_speeds(self) -> None:
        self._sites, self._window = {}, None

    def update(self, vertex: int | None, others: dict[str, int]) -> None:
        if vertex is None:
            self.cell, self._sites, self._window = None, {}, None
            self._level, self._grown_for_ms = _FIRST_LEVEL, 0
            return
        name = self._context.name
        sites = others | {name: vertex}
        if sites == self._sites or self._only_bystanders_differ(sites):
            self._sites = sites
            return
        self._sites = sites
        # A window is kept while it serves, because the searches made in it are cached.
        if self._window and self._window.slot(vertex) >= 0:
            cell = self._find(self._window)
            if cell.is_proven and cell.radius_ms >= _SHRINK_AT * self._grown_for_ms:
                return
            if cell.is_proven:
                self._level, self._grown_for_ms = _FIRST_LEVEL, 0
        window = self._context.router.window_around(vertex, self._level)
        if self._window is None or window.box != self._window.box:
            self._find(window)

    def grow(self) -> None:
        self._level += 1
        vertex = self._sites[self._context.name]
        cell = self._find(self._context.router.window_around(vertex, self._level))
        self._grown_for_ms = cell.radius_ms

    def _find(self, window: Window) -> Cell:
        self._window, self._cleared = window, {}
        context = self._context
        self.cell = find_cell(context.router, window, context.name, self._sites, self.cell)
        return self.cell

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
