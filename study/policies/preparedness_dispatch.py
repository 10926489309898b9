"""Preparedness dispatch with pseudo-priorities: Andersson and Värbrand's Table 1 and section 3.

The paper gives no values for its limits T2 and T3. Here a call ages at its response target. The
limit on a drive is that target too, but no more than a multiple of the city's usual drive.
"""

from __future__ import annotations

import numpy as np

from ...core.preparedness import CONTRIBUTIONS, preparedness
from ...core.rules import StartState
from .base import Patient, Unit, View
from .by_need import matches_needs
from .terrain import usual_drive_s

REVIEW_S = 60.0  # the time step of the paper's simulator
DRIVE_LIMITS = (0.0, 1.5, 2.0)  # by priority, in usual drives


@matches_needs
def by_preparedness(view: View) -> dict[Unit, Patient]:
    """Serve calls by urgency. A call may take a unit that is driving to a less urgent one."""
    queue = view.waiting
    if not queue:
        return {}
    urgency = {patient: pseudo_priority(view, patient) for patient in view.patients}
    orders = {unit: unit.patient for unit in view.responding if unit.patient in urgency}
    units = view.idle + list(orders)
    while queue:
        patient = min(queue, key=lambda patient: (urgency[patient], patient.received_s))
        queue.remove(patient)
        free = [unit for unit in units if unit not in orders]
        eligible = free + [unit for unit in orders if urgency[orders[unit]] > urgency[patient]]
        if not (eligible := view.able(eligible, patient)):
            continue
        contributing = free + [unit for unit in orders if urgency[orders[unit]] > 1]
        unit = _choose(view, patient, urgency[patient], eligible, view.able(contributing, patient))
        if unit in orders:
            queue.append(orders[unit])
        orders[unit] = patient
    return orders


def pseudo_priority(view: View, patient: Patient) -> int:
    """A call moves up one priority each time that it has waited out its limit."""
    limits_s = view.terrain.region.rules.service.target_s
    priority, waited_s = patient.priority, view.time_s - patient.received_s
    while priority > 1 and waited_s >= limits_s[priority - 1]:
        waited_s -= limits_s[priority - 1]
        priority -= 1
    return priority


def _choose(
    view: View, patient: Patient, priority: int, eligible: list[Unit], contributing: list[Unit]
) -> Unit:
    """Of the nearest units within the limit, the one whose loss leaves the worst zone best off."""
    terrain = view.terrain.of_type(patient.need)
    times_s = view.drive_s(eligible, patient.vertex, patient.priority, patient.need)
    nearest = sorted(range(len(eligible)), key=times_s.__getitem__)[: len(CONTRIBUTIONS)]
    speed, start_s = terrain.paces[patient.priority - 1][terrain.unit_type]
    usual_s = usual_drive_s(terrain, len(view.of_type(patient.need).units) or 1)
    limit_s = min(
        terrain.region.rules.service.target_s[priority - 1],
        start_s[StartState.IN_STATION]
        + DRIVE_LIMITS[priority - 1] * terrain.at_speed_s(usual_s, speed),
    )
    choices = [eligible[index] for index in nearest if times_s[index] < limit_s]
    if priority == 1 or len(choices) < 2:
        return eligible[nearest[0]]
    to_zones_s = terrain.to_zones_s([view.vertex(unit) for unit in contributing])
    fleets_s = [np.delete(to_zones_s, contributing.index(unit), axis=0) for unit in choices]
    return choices[int(preparedness(fleets_s, terrain.shares).min(axis=1).argmax())]
