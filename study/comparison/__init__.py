"""Policies side by side, on the same calls."""

from .experiment import compare
from .result import Comparison

__all__ = ["Comparison", "compare"]
