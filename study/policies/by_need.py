"""Lets a rule that takes all units to be alike serve a fleet of several types."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypeVar, cast

from ...core.vehicle import State
from .base import DispatchRule, Patient, Unit, View

Rule = TypeVar("Rule", bound=DispatchRule)


def matches_needs(rule: Rule) -> Rule:
    """Marks a dispatch rule that picks from `View.able` itself, and so sees the whole fleet."""
    cast(Any, rule).matches_needs = True
    return rule


def dispatch_views(rule: DispatchRule, view: View) -> Iterator[View]:
    """The views to ask the rule about. Carry out its orders for one before taking the next.

    In each, any unit may go to any patient. Urgent patients come first, and then the needs that
    the fewest types can meet. A unit that is driving to another view's patient is left out.
    """
    terrain = view.terrain
    if getattr(rule, "matches_needs", False):
        yield view
        return
    has_breaks = any(unit.is_urgent_only for unit in view.units)
    if len(terrain.region.rules.unit_types) == 1 and not has_breaks:
        yield view
        return
    groups: dict[tuple[bool, int, str], list[Patient]] = {}
    for patient in view.patients:
        is_routine = has_breaks and not view.is_urgent(patient)
        key = is_routine, len(terrain.types_for(patient.need) - {""}), patient.need
        groups.setdefault(key, []).append(patient)
    for (is_routine, _, need), patients in sorted(groups.items()):
        units = [unit for unit in view.units if unit.type in terrain.types_for(need)]
        if is_routine:  # a crew that is near the end of its shift keeps its patient, and no other
            kept = {unit.patient for unit in units if unit.is_urgent_only}
            patients[:] = [patient for patient in patients if patient not in kept]
            units = [unit for unit in units if not unit.is_urgent_only]
        units = [unit for unit in units if _is_free_for(unit, patients)]
        if patients and units:
            own = view.of_type(need)
            yield View(view.time_s, own.terrain, units, patients, own.memory)


def _is_free_for(unit: Unit, patients: list[Patient]) -> bool:
    return unit.state is not State.RESPONDING or unit.patient in patients
