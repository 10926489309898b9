"""Calling the HiGHS solver within a deadline."""

from __future__ import annotations

import math
import os
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from ...core.graph import Floats

_TIME_LIMIT, _INFEASIBLE = 1, 2  # statuses of `milp`
_LEAN = {
    "presolve": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
}


@dataclass(frozen=True)
class Deadline:
    at_s: float = math.inf  # on the monotonic clock

    @classmethod
    def after(cls, seconds: float) -> Deadline:
        return cls(time.monotonic() + seconds)

    @property
    def left_s(self) -> float:
        return max(0.0, self.at_s - time.monotonic())

    def share(self, fraction: float) -> Deadline:
        """An earlier deadline, for one step of several."""
        return Deadline.after(self.left_s * fraction)


NO_DEADLINE = Deadline()


class Solution(NamedTuple):
    """A choice of sites. No choice has a value beyond `bound`."""

    sites: list[int]
    value: float
    bound: float

    @property
    def gap(self) -> float:
        """How far from the best it may be, as a share. Zero proves it the best."""
        if self.value == self.bound:
            return 0.0
        return abs(self.value - self.bound) / max(abs(self.value), abs(self.bound))


class SolverResult(NamedTuple):
    values: Floats | None  # the best point found, if any
    bound: float  # no point costs less; infinite if there is none
    finished: bool


def minimise(
    objective: Floats,
    constraints: list[LinearConstraint],
    bounds: Bounds,
    *,
    integers: int,
    deadline: Deadline,
    lean: bool = False,
    gap: float = 0.0,
    most_nodes: int | None = None,
) -> SolverResult:
    """A mixed-integer program whose first `integers` variables are whole numbers.

    `lean` suits a small one that is solved many times, where plain branching is the quickest.
    `gap` and `most_nodes` end the search early, and unlike a deadline, alike on every machine.
    """
    if not deadline.left_s:
        return SolverResult(None, -math.inf, False)
    # HiGHS's tolerances are absolute, so very small or large costs would defeat them.
    largest = float(np.abs(objective).max())
    scale = 1.0 if largest == 0 or 1 <= largest <= 1e6 else 1e6 / largest
    options: Any = {"time_limit": deadline.left_s, "mip_rel_gap": gap, **(_LEAN if lean else {})}
    if most_nodes:
        options["node_limit"] = most_nodes
    with warnings.catch_warnings(), _without_printing():
        # SciPy warns as it passes HiGHS's own options on, and an older HiGHS skips those it lacks.
        warnings.filterwarnings("ignore", "Unrecognized options")
        solve = partial(
            milp,
            objective * scale,
            constraints=constraints,
            bounds=bounds,
            integrality=(np.arange(len(objective)) < integers).astype(np.uint8),
            options=options,
        )
        result = _interruptibly(solve)
    # SciPy gives this status to a model that HiGHS rejects, too. Only the message tells them apart.
    if result.status == _INFEASIBLE and "infeasible" in result.message.lower():
        return SolverResult(None, math.inf, True)
    # SciPy has no status for the limit on nodes.
    is_cut_short = result.status == _TIME_LIMIT or (most_nodes and result.x is not None)
    if not result.success and not is_cut_short:
        raise RuntimeError(f"HiGHS failed: {result.message}")
    proven = result.fun if result.success and not integers else result.mip_dual_bound
    bound = -math.inf if proven is None else proven / scale
    return SolverResult(result.x, bound, result.success)


@contextmanager
def _without_printing() -> Iterator[None]:
    """HiGHS prints a line of its debugging now and then, which would spoil `--json`."""
    try:
        usual = os.dup(1)
    except OSError:  # there is no standard output
        yield
        return
    try:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        os.dup2(usual, 1)
        os.close(usual)


def _interruptibly(solve: Callable[[], Any]) -> Any:
    """Solve in another thread, because HiGHS does not return for Ctrl-C."""
    future: Future[Any] = Future()

    def run() -> None:
        try:
            future.set_result(solve())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    while not future.done():
        wait([future], timeout=0.2)
    return future.result()
