import math

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint

from ambuswarm.study.solvers.highs import NO_DEADLINE, minimise


def at_least(coefficient, total):
    rows = [LinearConstraint([[coefficient]], total, np.inf)]
    return minimise(np.ones(1), rows, Bounds(0, 1), integers=1, deadline=NO_DEADLINE)


def test_an_infeasible_model_has_no_point():
    assert at_least(1, 5) == (None, math.inf, True)


def test_a_rejected_model_is_not_called_infeasible():
    with pytest.raises(RuntimeError, match="Model error"):
        at_least(1e30, 1)
