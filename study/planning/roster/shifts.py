"""The integer program: how many units of each type work each pattern."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds, LinearConstraint
from scipy.sparse import coo_array

from ....core.errors import InputError
from ....core.graph import Floats
from ...solvers.highs import Deadline, minimise
from .lateness import Lateness
from .week import Week

# The first nodes find the roster. Proving its last percent is slow, and within the model's error.
_GAP, _MOST_NODES = 0.005, 300

Row = tuple[dict[int, float], float]  # coefficients by variable, and the least that they sum to


class Requirement(NamedTuple):
    """One target, in terms of its model."""

    types: list[int]  # that count towards it
    lateness: Lateness
    late_share: Floats  # the most in each part of the week
    hourly_late_share: float  # the most in any hour
    most_units: int  # no more is asked than so many would give


def choose_shifts(
    week: Week, costs: Sequence[float], requirements: Sequence[Requirement], deadline: Deadline
) -> tuple[NDArray[np.int64], float]:
    """Units, as types by patterns, and how far their cost may be from the least.

    Lateness is convex in the units on duty above the load, so its chords bound it exactly.
    """
    objective = np.outer(costs, week.cover.sum(axis=0)).ravel()
    integers = len(objective)
    # Hours that the same patterns cover always have the same units, and are taken together.
    alike = np.column_stack([week.cover, week.part_of_hour])
    _, firsts, group_of = np.unique(alike, axis=0, return_index=True, return_inverse=True)
    rows: list[Row] = []
    for number, requirement in enumerate(requirements):
        offset = integers + 2 * len(firsts) * number
        rows += _rows(week, requirement, firsts, group_of.ravel(), offset)
    size = integers + 2 * len(firsts) * len(requirements)
    cells = [
        (at, column, value) for at, (row, _) in enumerate(rows) for column, value in row.items()
    ]
    at, columns, values = zip(*cells, strict=True)
    matrix = coo_array((values, (at, columns)), shape=(len(rows), size))
    result = minimise(
        np.pad(objective, (0, size - integers)),
        [LinearConstraint(matrix, [least for _, least in rows])],
        Bounds(0),
        integers=integers,
        deadline=deadline,
        gap=_GAP,
        most_nodes=_MOST_NODES,
    )
    if result.values is None:
        raise InputError("The solver found no roster in its time. Raise --time-limit-s.")
    counts = result.values[:integers].round().astype(np.int64)
    cost = float(objective @ counts)
    return counts.reshape(len(costs), -1), min(max(1 - result.bound / cost, 0), 1)


def _rows(
    week: Week,
    requirement: Requirement,
    firsts: NDArray[np.intp],
    group_of: NDArray[np.intp],
    offset: int,
) -> list[Row]:
    """From `offset` on, each group of hours has its units, and its percent of its part's calls
    that are late."""
    types, lateness, late_share, hourly_late_share, most = requirement
    most = max(most, int(lateness.load.max()) + 2)
    late = lateness.share(np.arange(most + 2)[:, None])  # units by hours
    part_calls = week.by_part(week.calls_per_hour)[week.part_of_hour]
    weights = 100 * week.calls_per_hour / np.maximum(part_calls, 1e-9)
    is_too_few = late[:most] > np.maximum(hourly_late_share, 1.1 * late[most])
    fewest = np.maximum(is_too_few.sum(axis=0), lateness.load.astype(int) + 1)
    limits = np.maximum(100 * late_share, 1.001 * week.by_part(weights * late[most]))
    parts: list[Row] = [({}, -limit) for limit in limits]
    rows: list[Row] = []
    for group, first in enumerate(firsts):
        units, percent, hours = offset + 2 * group, offset + 2 * group + 1, group_of == group
        patterns = np.flatnonzero(week.cover[first])
        on_duty = {kind * len(week.patterns) + int(p): 1.0 for kind in types for p in patterns}
        least, curve = int(fewest[hours].max()), late[:, hours] @ weights[hours]
        rows += [(on_duty | {units: -1}, 0), ({units: 1}, least), ({percent: 1}, curve[-1])]
        for count in range(least, most + 1):
            slope = curve[count + 1] - curve[count]
            rows.append(({percent: 1, units: -slope}, curve[count] - slope * count))
        parts[week.part_of_hour[first]][0][percent] = -1
    return rows + parts
