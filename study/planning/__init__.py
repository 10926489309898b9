"""Where stations should be, how many units they need, and how well any fleet could do."""

from .interchange import quick_median
from .placement import place_fleet

__all__ = ["place_fleet", "quick_median"]
