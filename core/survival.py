"""The chance of survival as a function of response time."""

from __future__ import annotations

from typing import Literal

import numpy as np
from msgspec import Struct
from numpy.typing import ArrayLike

from .graph import Floats

_SLOPE_SPAN_S = 900.0

CurveName = Literal["affine", "de-maio", "valenzuela", "step", "table"]


class Survival(Struct, frozen=True):
    """A curve that never rises. Each field after `curve` belongs to one kind of curve."""

    curve: CurveName = "affine"
    zero_at_s: float = 3600.0  # affine: falls in a straight line from 1 to 0
    step_at_s: float = 480.0  # step: 1 up to this time, then 0
    table: tuple[tuple[float, float], ...] = ()  # table: (seconds, chance), joined by lines

    def chance(self, response_s: ArrayLike) -> Floats:
        time_s = np.asarray(response_s, dtype=np.float64)
        minutes = time_s / 60
        match self.curve:
            case "affine":
                return np.maximum(1 - time_s / self.zero_at_s, 0)
            case "de-maio":
                return _falling_logistic(0.679 + 0.262 * minutes)
            case "valenzuela":  # with both CPR and defibrillation starting when the crew arrives
                return _falling_logistic(-0.260 + (0.106 + 0.139) * minutes)
            case "step":
                return (time_s <= self.step_at_s).astype(np.float64)
            case "table":
                times_s, chances = zip(*self.table, strict=True)
                return np.asarray(np.interp(time_s, times_s, chances))

    def loss_s(self, response_s: ArrayLike) -> Floats:
        """The fall from certain survival, over the curve's mean slope in its first minutes."""
        best, middling, worst = self.chance([0, _SLOPE_SPAN_S, np.inf])
        seconds_per_chance = _SLOPE_SPAN_S / float(best - middling or best - worst or 1)
        return (1 - self.chance(response_s)) * seconds_per_chance


def _falling_logistic(exponent: Floats) -> Floats:
    return np.asarray(1 / (1 + np.exp(np.minimum(exponent, 700))))
