import math
import os

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint

from ambuswarm.study.solvers import highs
from ambuswarm.study.solvers.highs import NO_DEADLINE, minimise


def at_least(coefficient, total):
    rows = [LinearConstraint([[coefficient]], total, np.inf)]
    return minimise(np.ones(1), rows, Bounds(0, 1), integers=1, deadline=NO_DEADLINE)


def test_an_infeasible_model_has_no_point():
    assert at_least(1, 5) == (None, math.inf, True)


def test_a_rejected_model_is_not_called_infeasible():
    with pytest.raises(RuntimeError, match="Model error"):
        at_least(1e30, 1)


def test_what_the_solver_prints_stays_off_standard_output(capfd, monkeypatch):
    solve = highs.milp
    monkeypatch.setattr(highs, "milp", lambda *a, **k: os.write(1, b"noise") and solve(*a, **k))
    result = highs.minimise(np.ones(1), [], Bounds(2, 5), integers=1, deadline=highs.NO_DEADLINE)
    os.write(1, b"answer")
    assert (result.values.tolist(), capfd.readouterr().out) == ([2], "answer")
