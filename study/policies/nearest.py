"""What most services do today. "C-SUMMA112" in Billhardt et al., and "Greedy" in Meinzer."""

from __future__ import annotations

from .base import Patient, Unit, View
from .by_need import matches_needs


@matches_needs
def nearest_idle(view: View) -> dict[Unit, Patient]:
    """First come, first served, by the idle unit that is able and arrives soonest.

    A unit of another type than the one needed must be clearly sooner. Orders never change.
    """
    idle = view.idle
    orders = {}
    for patient in view.waiting:
        if not idle:
            break
        if able := view.able(idle, patient):
            unit = able[view.soonest(able, patient.vertex, patient.priority, patient.need)]
            idle.remove(unit)
            orders[unit] = patient
    return orders


def home_station(view: View) -> dict[Unit, int]:
    return {unit: unit.home for unit in view.idle}
