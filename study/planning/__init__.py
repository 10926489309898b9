"""Where stations should be, how many units they need, and how well any fleet could do."""

from ..solvers.median import p_median
from .placement import place_fleet

__all__ = ["p_median", "place_fleet"]
