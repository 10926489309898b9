"""Adding replications until the intervals that answer the question are narrow enough."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ...core.errors import InputError
from .design import MOST_REPLICATIONS
from .statistics import Statistics

_FEWEST_REPLICATIONS = 5  # fewer may agree by chance


@dataclass(frozen=True)
class Precision:
    """The most that the 95% interval of a difference in mean response may reach to either side."""

    margin_s: float | None = None
    margin_percent: float | None = None
    max_replications: int = 200

    def __post_init__(self) -> None:
        for margin in (self.margin_s, self.margin_percent):
            if margin is not None and not 0 < margin < math.inf:
                raise InputError(f"A margin must be a number above 0, not {margin:g}.")
        if not 2 <= self.max_replications <= MOST_REPLICATIONS:
            raise InputError(
                f"--max-replications must be from 2 to {MOST_REPLICATIONS:,}, "
                f"not {self.max_replications:,}."
            )

    @property
    def is_asked(self) -> bool:
        return self.margin_s is not None or self.margin_percent is not None

    def excess(self, questions: Sequence[Statistics]) -> float:
        """The widest interval, as a multiple of what was asked."""
        ratios = [0.0]
        for figures in questions:
            if self.margin_s:
                ratios.append(figures.difference(figures.subject).margin / self.margin_s)
            if self.margin_percent:
                ratios.append(figures.change(figures.subject).margin * 100 / self.margin_percent)
        return max(ratios)

    def replications_wanted(self, questions: Sequence[Statistics]) -> int:
        """It depends on the results alone, so a study that is resumed takes the same steps."""
        done = questions[0].design.replications
        if not self.is_asked:
            return done
        wanted = _FEWEST_REPLICATIONS
        if done >= wanted and (excess := self.excess(questions)) > 1:
            wanted = max(math.ceil(done * min(excess**2, 2)), done + 2)
        return max(done, min(wanted, self.max_replications))
