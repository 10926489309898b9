"""The demand that each type of unit covers."""

from __future__ import annotations

from collections.abc import Sequence
from zoneinfo import ZoneInfo

import numpy as np
from scipy.spatial import KDTree

from ...core.graph import Floats
from ...core.region import DemandPoints, FleetConfig
from ...core.rules import ANY_AMBULANCE, Rules, UnitType
from ..inputs.read import Inputs
from ..settings.schema import Settings
from ..tables.lists import parse_needs
from .forecast import history_shares, hours_of_week
from .outcomes import OutcomeModel

_FEWEST_TO_PLACE = 30  # past calls for a type; with fewer, it covers the same ground as all


def demand_by_type(
    settings: Settings,
    inputs: Inputs,
    config: FleetConfig,
    care: OutcomeModel,
    priority_shares: Sequence[float],
    factors: Floats | None = None,
) -> dict[str, DemandPoints]:
    """A type covers the calls that need it by name, and its part of those for any ambulance.

    It is placed by its own weights, or else by the past calls that needed it. A type that no call
    needs is left out, and so covers all demand. `factors` scale demand, by vertex.
    """
    rules, history, demand = config.rules, inputs.history, config.demand
    found = {}
    for entry in settings.unit_types:
        kind = rules.unit_type(entry.name)
        by_priority = _units_by_priority(rules, kind, care)
        per_call = float(np.average(by_priority, weights=priority_shares))
        weights = inputs.weights[entry.weights][None] if entry.weights else None
        if history:
            by_call = by_priority[history.priorities - 1]
            if history.needs is not None:
                cells = history.needs.tolist()
                units = {cell: _units_for(rules, kind, parse_needs(cell)) for cell in set(cells)}
                by_call = np.where(history.needs == "", by_call, [units[cell] for cell in cells])
                per_call = float(by_call.mean())
            is_own = by_call > 0
            if weights is None and _FEWEST_TO_PLACE <= is_own.sum() < len(history):
                timetable = config.timetable
                hours = hours_of_week(history.unix_s[is_own], ZoneInfo(timetable.timezone))
                weights = history_shares(
                    inputs.graph,
                    history.vertices[is_own].astype(np.intp),
                    np.array(timetable.period_by_hour)[hours],
                    len(timetable.periods),
                )
        if weights is not None and factors is not None:
            weights = weights * factors if (weights @ factors).all() else None
        if weights is not None or (per_call and len(settings.unit_types) > 1):
            found[kind.name] = DemandPoints(
                demand.vertices,
                demand.shares if weights is None else _at_points(inputs, demand, weights),
                tuple(rate * (per_call or 1) for rate in demand.calls_per_hour),
            )
    return found


def _units_for(rules: Rules, kind: UnitType, needs: Sequence[str]) -> float:
    """How many units of a type a call takes. Each need is shared among the types that meet it."""
    units = 0.0
    for need in needs or (ANY_AMBULANCE,):
        own = [it for it in rules.unit_types if it.name == need != ANY_AMBULANCE and it.count]
        able = own or [it for it in rules.unit_types if rules.meets(it, need)]
        if kind in able:
            units += kind.count / max(sum(it.count for it in able), 1)
    return units


def _units_by_priority(rules: Rules, kind: UnitType, care: OutcomeModel) -> Floats:
    usual = np.array([_units_for(rules, kind, needs) for needs in rules.dispatch.needs])
    units = usual.copy()
    for needs, shares in care.mix.items():
        units += np.array(shares) * (_units_for(rules, kind, needs) - usual)
    return np.asarray(np.maximum(units, 0).round(12))


def _at_points(
    inputs: Inputs, demand: DemandPoints, weights: Floats
) -> tuple[tuple[float, ...], ...]:
    """Each vertex's weight goes to the nearest of the points that all units share."""
    points_m = inputs.graph.project_m(inputs.graph.lat, inputs.graph.lon)
    _, nearest = KDTree(points_m[list(demand.vertices)]).query(points_m)
    rows = np.broadcast_to(weights, (len(demand.shares), len(points_m)))
    sums = (np.bincount(nearest, row, len(demand.vertices)) for row in rows)
    return tuple(tuple((row / row.sum()).tolist()) for row in sums)
