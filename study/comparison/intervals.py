"""Means and paired differences over replications, with Student's 95% intervals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ...core.graph import Floats

Sample = Sequence[float | None]  # None: that replication had nothing to measure


class Estimate(NamedTuple):
    """One replication gives a mean with no interval, and none gives neither."""

    mean: float | None = None
    low: float | None = None
    high: float | None = None

    @property
    def sign(self) -> int:
        """1 or -1 if the whole interval is on that side of zero, and else 0."""
        if self.low is None or self.high is None:
            return 0
        return (self.low > 0) - (self.high < 0)

    @property
    def margin(self) -> float:
        """Half of the interval's width."""
        return np.inf if self.low is None or self.high is None else (self.high - self.low) / 2


def mean_of(sample: Sample) -> Estimate:
    return _estimate(np.array([value for value in sample if value is not None], dtype=np.float64))


def difference(sample: Sample, reference: Sample) -> Estimate:
    values, references = _pairs(sample, reference)
    return _estimate(values - references)


def change(sample: Sample, reference: Sample) -> Estimate:
    """The ratio of the two means, less 1.

    Its interval is by the delta method on the ratio's logarithm, so it never passes -100%.
    """
    values, references = _pairs(sample, reference)
    if not references.sum():
        return Estimate()
    ratio = values.sum() / references.sum()
    margin = _estimate((values - ratio * references) / references.mean()).margin
    if margin == np.inf:
        return Estimate(float(ratio - 1))
    factor = np.exp(margin / ratio) if ratio else 1
    return Estimate(*(float(ratio * it - 1) for it in (1, 1 / factor, factor)))


def pooled_difference(
    sums: Floats, counts: Floats, reference_sums: Floats, reference_counts: Floats
) -> Estimate:
    """The difference of two pooled means, where replications have unequal numbers of values."""
    if not (counts.sum() and reference_counts.sum()):
        return Estimate()
    has_values = counts + reference_counts > 0  # an empty replication says nothing of the spread

    def linearised(sums: Floats, counts: Floats) -> Floats:
        sums, counts = sums[has_values], counts[has_values]
        mean = sums.sum() / counts.sum()
        return np.asarray(mean + (sums - mean * counts) / counts.mean())

    return _estimate(linearised(sums, counts) - linearised(reference_sums, reference_counts))


def _pairs(sample: Sample, reference: Sample) -> tuple[Floats, Floats]:
    pairs = [pair for pair in zip(sample, reference, strict=True) if None not in pair]
    values, references = np.array(pairs, dtype=np.float64).reshape(-1, 2).T
    return values, references


def _estimate(values: Floats) -> Estimate:
    count = len(values)
    if count < 2:
        return Estimate(*values.tolist())
    mean = float(values.mean())
    margin = float(stdtrit(count - 1, 0.975) * values.std(ddof=1) / count**0.5)
    return Estimate(mean, mean - margin, mean + margin)
