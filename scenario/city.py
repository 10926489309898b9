"""A scenario with all its files read, checked and placed on the map."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from msgspec import structs

from ..core.calls import Call, SimulatedOutcome
from ..core.region import Region, UnitSpec
from ..core.wording import counted, html_summary, quoted
from .fit import FitRecord, Practice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Scenario time starts this long before the first call, so that units can take up their posts.
LEAD_IN_S = 600.0


class CallSource(Protocol):
    """Draws calls from the scenario's demand. Each quantity has its own random stream."""

    @property
    def calls_per_day(self) -> float: ...

    def draw(self, *, count: int, seed: int, load: float = 1.0) -> list[Call]:
        """Calls in time order from `LEAD_IN_S` on, at `load` times the usual rate."""

    def draw_care(self, call_id: str, priority: int = 1) -> SimulatedOutcome:
        """Draws the outcome of a call that comes in live. The same id gives the same outcome."""


@dataclass(frozen=True, repr=False)
class City:
    region: Region
    fleet: tuple[UnitSpec, ...]
    calls: Sequence[Call]  # in time order, from the call file or generated
    source: CallSource
    map_path: Path | None = None  # the compiled map, if it is on disk
    call_seed: int | None = None  # the seed that drew `calls`; None if they are from a file
    swarm_speed: float = 60.0  # defaults of the `swarm` command
    swarm_calls: int | None = None
    notes: tuple[str, ...] = ()  # what was chosen or skipped while loading, for the user
    current: Practice = field(default_factory=Practice)
    fit: FitRecord | None = None  # None: every setting is assumed
    has_own_stations: bool = True  # False: it lists none, and sites were chosen for its fleet
    invented_stations: tuple[str, ...] = ()  # the names of such sites, also after a calibration

    def __repr__(self) -> str:
        sizes = ", ".join(counted(count, noun) for noun, count in self._sizes().items())
        return f"<City {quoted(self.region.config.name)}: {sizes}>"

    def _repr_html_(self) -> str:
        rows = {f"{noun.title()}s": f"{count:,}" for noun, count in self._sizes().items()}
        rows["Calls a day"] = f"{self.source.calls_per_day:,.0f}"
        rows["The calls are"] = "from a file" if self.call_seed is None else "generated"
        rows["The settings are"] = "fitted to a log" if self.fit else "assumed"
        return html_summary(self.region.config.name, rows)

    def _sizes(self) -> dict[str, int]:
        return {
            "junction": self.region.graph.vertex_count,
            "unit": len(self.fleet),
            "station": len(self.region.config.stations),
            "hospital": len(self.region.config.hospitals),
            "call": len(self.calls),
        }

    def with_config(self, **changes: object) -> City:
        """A copy on the same map, with these fields of the region's `FleetConfig` changed."""
        config = structs.replace(self.region.config, **changes)
        return replace(self, region=Region(self.region.graph, config))

    def plot_map(self, axes: Axes | None = None) -> Axes:
        """The streets, and the units' cells when all are at their stations."""
        from ..maps.drawing import draw_cells

        homes = {spec.id: spec.station.vertex for spec in self.fleet}
        title = f"{self.region.config.name}: every unit at its station"
        return draw_cells(axes, self.region, self.map_path, homes, 0.0, title)
