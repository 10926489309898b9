"""Optimal reassignment: DAAM of Billhardt et al. (Algorithms 1 and 2), and Meinzer's Algorithm 5.

Both match the idle and responding units to the unreached patients at the least total travel time.
DAAM finds that matching by auction and Meinzer by the Hungarian method; here SciPy does. They
differ only when patients outnumber units. Neither looks at priority.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import linear_sum_assignment

from .base import Patient, Unit, View

# Less than the resolution of travel times, so that it only settles ties.
_KEEP_ORDER_S = 1e-5


def reassign(view: View) -> dict[Unit, Patient]:
    """As Billhardt et al.: with too few units, serve the patients that are quickest to reach."""
    return _least_travel(view, view.patients)


def reassign_in_turn(view: View) -> dict[Unit, Patient]:
    """As Meinzer: with too few units, serve the patients that called first."""
    return _least_travel(view, view.patients[: len(view.idle) + len(view.responding)])


def _least_travel(view: View, patients: list[Patient]) -> dict[Unit, Patient]:
    responding = view.responding
    units = responding + view.idle
    if not units:
        return {}
    costs_s = np.array([view.drive_s(units, patient.vertex) for patient in patients])
    for column, unit in enumerate(responding):
        if unit.patient in patients:
            costs_s[patients.index(unit.patient), column] -= _KEEP_ORDER_S
    rows, columns = linear_sum_assignment(costs_s)
    return {units[column]: patients[row] for row, column in zip(rows, columns, strict=True)}
