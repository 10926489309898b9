"""What most services do today. "C-SUMMA112" in Billhardt et al., and "Greedy" in Meinzer."""

from __future__ import annotations

from .base import Patient, Unit, View


def nearest_idle(view: View) -> dict[Unit, Patient]:
    """First come, first served, by the idle unit that arrives soonest. Orders never change."""
    idle = view.idle
    orders = {}
    for patient in view.waiting[: len(idle)]:
        orders[idle.pop(view.soonest(idle, patient.vertex))] = patient
    return orders


def home_station(view: View) -> dict[Unit, int]:
    return {unit: unit.home for unit in view.idle}
