"""Optimal reassignment: DAAM of Billhardt et al. (Algorithms 1 and 2), and Meinzer's Algorithm 5.

Both match the idle and responding units to the unreached patients at the least total travel time.
DAAM finds that matching by auction and Meinzer by the Hungarian method; here SciPy does. They
differ only when patients outnumber units. Neither favours a priority.
"""

from __future__ import annotations

from collections import Counter

import numpy as np
from scipy.optimize import linear_sum_assignment

from ...core.costs import WAIT_MS
from .base import Patient, Unit, View
from .by_need import matches_needs

# Less than the resolution of travel times, so that it only settles ties.
_KEEP_ORDER_S = 1e-5
_UNABLE_S = WAIT_MS / 1000


@matches_needs
def reassign(view: View) -> dict[Unit, Patient]:
    """As Billhardt et al.: with too few units, serve the patients that are quickest to reach."""
    return _least_travel(view, view.patients)


@matches_needs
def reassign_in_turn(view: View) -> dict[Unit, Patient]:
    """As Meinzer: with too few units, serve the patients that called first."""
    units, first = view.responding + view.idle, []
    taken: Counter[str] = Counter()
    for patient in view.patients:
        able = view.able(units, patient)
        spare = Counter(unit.type for unit in able) - taken
        if spare:
            taken[patient.need if patient.need in spare else max(spare, key=spare.__getitem__)] += 1
            first.append(patient)
    return _least_travel(view, first)


def _least_travel(view: View, patients: list[Patient]) -> dict[Unit, Patient]:
    responding = view.responding
    units = responding + view.idle
    if not units or not patients:
        return {}
    costs_s = np.full((len(patients), len(units)), _UNABLE_S)
    column_of = {unit: column for column, unit in enumerate(units)}
    for row, patient in zip(costs_s, patients, strict=True):
        if able := view.able(units, patient):
            times_s = view.drive_s(able, patient.vertex, patient.priority, patient.need)
            row[[column_of[unit] for unit in able]] = np.minimum(times_s, _UNABLE_S - 1)
    for column, unit in enumerate(responding):
        if unit.patient in patients:
            costs_s[patients.index(unit.patient), column] -= _KEEP_ORDER_S
    rows, columns = linear_sum_assignment(costs_s)
    pairs = zip(rows, columns, strict=True)
    return {units[c]: patients[r] for r, c in pairs if costs_s[r, c] < _UNABLE_S}
