"""The swarm's dispatch under one controller. It has the agents' costs, and SciPy stands in for the
auction. Its searches are as local as theirs."""

from __future__ import annotations

import numpy as np
from scipy.optimize import linear_sum_assignment

from ...core.costs import WAIT_MS, Readiness, readiness, urgency
from ...core.graph import Floats
from ...core.rules import ANY_AMBULANCE, StartState
from ...core.vehicle import WITH_PATIENT
from .base import Patient, Unit, View
from .by_need import matches_needs
from .swarm_posts import cover_losses_ms

REVIEW_S = 60.0
_FIRST_LIMIT_MS = 400_000


@matches_needs
def swarm_dispatch(view: View) -> dict[Unit, Patient]:
    routing, rules = view.terrain.routing, view.terrain.region.rules
    ready = {}
    for unit in view.units:
        own = readiness(routing, unit, view.time_s, unit.type)
        delay_s = own.wait_s + view.terrain.paces[0][unit.type].start_s[own.start_state]
        if unit.state not in WITH_PATIENT or delay_s <= rules.dispatch.soon_s:
            ready[unit] = own
    if not ready:
        return {}
    units, vertices = list(ready), [own.vertex for own in ready.values()]
    terms = {p: _delays_and_speeds(view, ready, p) for p in {p.priority for p in view.patients}}
    delays_ms, speeds = np.stack([terms[p.priority] for p in view.patients], axis=1)
    for column, (unit, own) in enumerate(ready.items()):
        for row, patient in enumerate(
            view.patients if own.start_state is StartState.RESPONDING else ()
        ):
            if unit.destination != patient.vertex:
                restart_s = rules.restart_s(unit.type, patient.priority, own.wait_s)
                delays_ms[row, column] += round(1000 * restart_s)
    limits_ms = np.full(len(view.patients), _FIRST_LIMIT_MS)
    while True:
        # A time past a search's limit counts as the limit. If no such pair is chosen, it is exact.
        travel_ms = np.array(
            [
                view.terrain.router.times_to(patient.vertex, vertices, int(limit_ms))
                for patient, limit_ms in zip(view.patients, limits_ms, strict=True)
            ]
        )
        arrivals_ms = np.rint(np.minimum(travel_ms, limits_ms[:, None]) / speeds) + delays_ms
        savings = _savings(view, units, arrivals_ms)
        rows, columns = linear_sum_assignment(savings, maximize=True)
        is_able = savings[rows, columns] > 0
        rows, columns = rows[is_able], columns[is_able]
        unsure = rows[travel_ms[rows, columns] > limits_ms[rows]]
        if not len(unsure):
            return {units[c]: view.patients[r] for r, c in zip(rows, columns, strict=True)}
        limits_ms[unsure] *= 2


def _delays_and_speeds(view: View, ready: dict[Unit, Readiness], priority: int) -> Floats:
    paces = view.terrain.paces[priority - 1]
    delays_s = [
        own.wait_s + paces[unit.type].start_s[own.start_state] for unit, own in ready.items()
    ]
    return np.array([np.rint(1000 * np.array(delays_s)), [paces[u.type].speed for u in ready]])


def _savings(view: View, units: list[Unit], arrivals_ms: Floats) -> Floats:
    """What each pair saves against leaving the patient to wait: nothing, if the unit is unable."""
    rules, savings = view.terrain.region.rules, np.zeros_like(arrivals_ms)
    column_of = {unit: column for column, unit in enumerate(units)}
    own_column = {unit.patient: column for column, unit in enumerate(units)}
    losses_ms: list[int] = []
    for row, patient in enumerate(view.patients):
        terms = urgency(rules, patient.priority, view.time_s - patient.received_s)
        able = view.able(units, patient)
        columns = [column_of[unit] for unit in able]
        costs = terms.weight * arrivals_ms[row, columns]
        if terms.max_cover_ms or patient.need != ANY_AMBULANCE:
            for index, (unit, column) in enumerate(zip(able, columns, strict=True)):
                is_borrowed = view.is_borrowed(unit, patient.need)
                if terms.max_cover_ms or is_borrowed:
                    losses_ms = losses_ms or _losses_ms(view, units)
                    arrival_ms, loss_ms = int(arrivals_ms[row, column]), losses_ms[column]
                    costs[index] = terms.cost(
                        arrival_ms, loss_ms, is_switch=False, is_borrowed=is_borrowed
                    )
        savings[row, columns] = terms.weight * WAIT_MS - costs
        if patient in own_column:
            savings[row, own_column[patient]] += terms.weight * terms.switch_ms
    return savings


def _losses_ms(view: View, units: list[Unit]) -> list[int]:
    """A type that stays at its stations keeps no cover to lose."""
    losses_ms: dict[Unit, int] = {}
    for kind in view.terrain.region.rules.unit_types:
        if kind.repositions:
            losses_ms |= cover_losses_ms(view.of_type(kind.name))
    return [losses_ms.get(unit, 0) for unit in units]
