"""The bidding rules: Bertsekas's auction, with each patient bidding all that a unit is worth to it.

One auction places one patient, and starts with every price at zero.

1. A bidder has a budget: the cost that it must get below for the auction to have saved anything.
2. Its fallback is the cheapest free unit, or else to wait.
3. For each taken unit that it likes better, it bids its budget less its cost for that unit.
4. A unit accepts a bid that beats its price by epsilon. Its patient then bids in turn, with the
   price added to the budget.
5. When no bid is left, the chain of displacements that saves most is carried out.

Textbook bids rise by the gap to the second-best unit, so patients at one address raise each other
by epsilon hundreds of times. A bid of the full worth cannot be raised by the same chain, which ends
such wars. It also lets epsilon be one unit of cost with an exact result.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from heapq import heappop, heappush
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError

EPSILON = 1

Unit = TypeVar("Unit", bound=Hashable)


class Choice(NamedTuple, Generic[Unit]):
    saving: int  # if the bidder takes its fallback
    fallback: Unit | None  # None is to wait
    bids: list[tuple[Unit, int]]


def choose(
    options: Iterable[tuple[int, Unit, bool]], *, budget: int, wait_cost: int, best_saving: int
) -> Choice[Unit]:
    """`options` is (cost, unit, is free), cheapest first. A bid that cannot win is not made."""
    saving, fallback, bids = budget - wait_cost, None, []
    for cost, unit, is_free in options:
        worth = budget - cost
        if worth <= saving or worth <= best_saving:
            break
        if is_free:
            saving, fallback = worth, unit
            break
        bids.append((unit, worth))
    return Choice(saving, fallback, [bid for bid in bids if accepts(saving, bid[1])])


def accepts(price: int, bid: int) -> bool:
    return bid >= price + EPSILON


def assign(costs: ArrayLike) -> list[int | None]:
    """For an integer matrix of patients by units, each patient's unit at the least total cost.

    As many patients are served as there are units. The others get None.
    """
    rows = _integer_rows(costs)
    walks = [sorted((cost, unit) for unit, cost in enumerate(row)) for row in rows]
    extent = max((abs(cost) for row in rows for cost in row), default=0)
    wait_cost = 2 * extent * (len(rows) + 1) + 1  # more than any chain can cost
    patient_of: dict[int, int] = {}
    for patient in range(len(rows)):
        patient_of.update(_auction(patient, rows, walks, patient_of, wait_cost))
    unit_of = {patient: unit for unit, patient in patient_of.items()}
    return [unit_of.get(patient) for patient in range(len(rows))]


def _auction(
    newcomer: int,
    rows: list[list[int]],
    walks: list[list[tuple[int, int]]],
    patient_of: dict[int, int],
    wait_cost: int,
) -> dict[int, int]:
    """The winning chain, as the new patient of each unit in it."""
    prices: dict[int, int] = {}
    outbid_from: dict[int, int | None] = {}  # the unit that each unit's top bidder was put out of
    best_saving = 0
    tail: tuple[int | None, int | None] = None, None
    displaced: list[tuple[int, int]] = []
    lost: int | None = None
    patient, budget = newcomer, wait_cost
    while True:
        options = ((cost, unit, unit not in patient_of) for cost, unit in walks[patient])
        choice = choose(options, budget=budget, wait_cost=wait_cost, best_saving=best_saving)
        if choice.saving > best_saving:
            best_saving, tail = choice.saving, (choice.fallback, lost)
        for unit, bid in choice.bids:
            if accepts(prices.get(unit, 0), bid):
                prices[unit], outbid_from[unit] = bid, lost
                heappush(displaced, (-bid, unit))
        while displaced and -displaced[0][0] < prices[displaced[0][1]]:
            heappop(displaced)
        if not displaced or -displaced[0][0] <= best_saving:
            break
        lost = heappop(displaced)[1]
        patient = patient_of[lost]
        budget = prices[lost] + rows[patient][lost]
    taken, lost = tail
    chain = {}
    while taken is not None or lost is not None:
        if taken is not None:
            chain[taken] = newcomer if lost is None else patient_of[lost]
        taken, lost = lost, None if lost is None else outbid_from[lost]
    return chain


def _integer_rows(costs: ArrayLike) -> list[list[int]]:
    try:
        matrix = np.asarray(costs)
        if matrix.shape == (0,):
            return []
        rows = [[int(cost) for cost in row] for row in matrix.tolist()]
        if rows == matrix.tolist():
            return rows
    except (ValueError, TypeError, OverflowError):
        pass
    raise InputError("Costs must be a matrix of integers, with a row for each patient.")
