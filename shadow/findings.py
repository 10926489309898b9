"""What a shadow's advice comes to.

The model judges both the advised unit and the one that was sent. But the advised unit was chosen
for having the least estimate, so the gap between the two estimates overstates what it would have
saved. The real drives show by how much. They are fitted as

    real time = a + b * (the sent unit's estimate) - c * (the gap).

If a large gap is partly error, the sent unit beats its estimate by `c` times the gap. Only the
difference of the two errors decides the gap, so the advised unit would have missed its own too.
Errors grow with a drive, and its drive is only `r` times as long. So the saving to expect is
`b - c - c * r` times the gap.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..core.graph import Floats
from ..study.calibration.drives import regress
from ..study.comparison.intervals import mean_of
from .facts import LONGEST_STAGE_S, Facts
from .jobs import jobs_on, sent_s
from .store import Advice, FeedStage

FEWEST_DRIVES = 30  # to measure the bias
CLEARLY_S = 60.0

_Z_95 = 1.96
_LIKELY_C = 0.25  # assumed before any drive is seen, as a standard deviation about 0


class JudgedAdvice(NamedTuple):
    advice: Advice
    gap_s: float | None  # how much sooner the advised unit is by the model; None: not comparable
    real_s: float | None  # from the order until the sent unit arrived


class MeanWithMargin(NamedTuple):
    mean: float
    margin: float  # half of its 95% interval; infinite for one value

    @classmethod
    def of(cls, values: Floats) -> MeanWithMargin | None:
        estimate = mean_of(values.tolist())
        return None if estimate.mean is None else cls(estimate.mean, estimate.margin)


@dataclass(frozen=True, eq=False)
class ShadowFindings:
    calls: list[JudgedAdvice]
    cover_s: Floats  # a row for each call: the soonest unit from real places, and from posts
    counts: dict[str, int]
    examples: dict[str, str]
    uses_roster: bool
    unheard_units: list[str]
    has_one_scenario: bool = True

    @classmethod
    def of(cls, facts: Facts) -> ShadowFindings:
        store = facts.store
        cover = list(store.rows("SELECT real_s, advised_s FROM cover"))
        orphans = "SELECT count(DISTINCT call), max(call) FROM statuses WHERE call != '' AND "
        ((unknown, example),) = store.rows(orphans + "call NOT IN (SELECT id FROM calls)")
        counts = store.counts() | ({"unknown_call": unknown} if unknown else {})
        examples = dict(store.rows("SELECT kind, example FROM counts")) | {"unknown_call": example}
        unheard = [
            unit
            for unit in facts.fleet
            if not (store.positions(unit, np.inf, 1) or store.statuses_until(unit, np.inf, 1))
        ]
        calls = [_judged(facts, advice) for advice in store.advice()]
        cover_s = np.array(cover, dtype=float).reshape(-1, 2)
        return cls(
            calls, cover_s, counts, examples, facts.uses_roster, unheard, len(store.scenarios()) < 2
        )

    @cached_property
    def compared(self) -> list[JudgedAdvice]:
        return [call for call in self.calls if call.gap_s is not None]

    @property
    def agreed(self) -> int:
        return sum(it.advice.advised_unit == it.advice.sent_unit for it in self.compared)

    @cached_property
    def gaps_s(self) -> Floats:
        return np.array([call.gap_s for call in self.compared], dtype=float)

    @cached_property
    def drives_s(self) -> Floats:
        """Rows of the model's estimate, the real time and the gap."""
        rows = [(it.advice.sent_eta_s, it.real_s, it.gap_s or 0.0) for it in self.calls]
        return np.array([row for row in rows if None not in row], dtype=float).reshape(-1, 3)

    @cached_property
    def borne_out(self) -> MeanWithMargin | None:
        """The share of a gap that the real drives bear out. None if there are too few of them."""
        if len(self.drives_s) < FEWEST_DRIVES:
            return None
        model_s, real_s, gap_s = self.drives_s.T
        columns = np.column_stack([np.ones_like(model_s), model_s, -gap_s])
        weights, covariance = regress(columns, np.maximum(real_s, 1))
        # A few disagreements say little of `c`, and must not wipe out every saving by chance.
        pull = covariance[2] / (covariance[2, 2] + _LIKELY_C**2)
        weights = weights - pull * weights[2]
        covariance = covariance - np.outer(pull, covariance[2])
        gains_s = np.maximum(gap_s, 0)
        ratio = gains_s @ (1 - gains_s / np.maximum(model_s, 1)) / max(gains_s.sum(), 1)
        contrast = np.array([0, 1, -1 - ratio])
        variance = max(float(contrast @ covariance @ contrast), 0.0)
        return MeanWithMargin(max(float(contrast @ weights), 0.0), _Z_95 * variance**0.5)

    def saving_s(self, call: JudgedAdvice) -> float | None:
        share = self.borne_out.mean if self.borne_out else 1.0
        return None if call.gap_s is None else share * call.gap_s

    @cached_property
    def mean_saving_s(self) -> MeanWithMargin | None:
        gap, share = MeanWithMargin.of(self.gaps_s), self.borne_out
        if not (gap and share and gap.margin < np.inf):
            return gap
        margin_s = np.hypot(share.mean * gap.margin, share.margin * gap.mean)
        return MeanWithMargin(share.mean * gap.mean, float(margin_s))

    @cached_property
    def typical_error_s(self) -> float | None:
        errors_s = np.abs(self.drives_s[:, 1] - self.drives_s[:, 0])
        return float(np.median(errors_s)) if len(errors_s) else None

    @property
    def clearly_s(self) -> float:
        return max(CLEARLY_S, self.typical_error_s or 0.0)

    def is_clearly_sooner(self, call: JudgedAdvice) -> bool:
        """Whether the saving holds even if a unit drove the wrong way while it was not seen."""
        return (self.saving_s(call) or 0.0) - (call.advice.unseen_s or 0.0) >= self.clearly_s

    @cached_property
    def clearly_sooner(self) -> list[JudgedAdvice]:
        """The calls on which the advised unit was clearly sooner, the largest saving first."""
        return sorted(filter(self.is_clearly_sooner, self.calls), key=lambda it: -(it.gap_s or 0))

    @cached_property
    def posts_saving_s(self) -> MeanWithMargin | None:
        return MeanWithMargin.of(self.cover_s[:, 0] - self.cover_s[:, 1])

    def as_json(self) -> dict[str, Any]:
        def mean(values: Floats) -> float | None:
            return round(float(values.mean()), 1) if len(values) else None

        def estimate(value: MeanWithMargin | None) -> dict[str, float | None] | None:
            if value is None:
                return None
            return {
                key: round(it, 3) if it < np.inf else None for key, it in value._asdict().items()
            }

        return {
            "calls": len(self.calls),
            "compared": len(self.compared),
            "agreed": self.agreed,
            "clearly_sooner": len(self.clearly_sooner),
            "model_saving_s": mean(self.gaps_s),
            "borne_out": estimate(self.borne_out),
            "saving_s": estimate(self.mean_saving_s),
            "posts": {
                "calls": len(self.cover_s),
                "real_s": mean(self.cover_s[:, 0]),
                "advised_s": mean(self.cover_s[:, 1]),
                "saving_s": estimate(self.posts_saving_s),
            },
            "drives": {
                "count": len(self.drives_s),
                "model_s": mean(self.drives_s[:, 0]),
                "real_s": mean(self.drives_s[:, 1]),
                "typical_error_s": self.typical_error_s and round(self.typical_error_s, 1),
            },
            "events": self.counts,
        }


def _judged(facts: Facts, advice: Advice) -> JudgedAdvice:
    times_s = jobs_on(facts.store, advice.call).get(advice.sent_unit or "", {})
    real_s, gap_s = None, None
    if sent_s(times_s) is not None and FeedStage.ON_SCENE in times_s:
        real_s = times_s[FeedStage.ON_SCENE] - advice.time_s
        real_s = real_s if 0 <= real_s <= LONGEST_STAGE_S else None
    if advice.sent_eta_s is not None and advice.advised_eta_s is not None:
        gap_s = advice.sent_eta_s - advice.advised_eta_s
    if gap_s is not None and advice.advised_busy_s:  # by now it is known when it came free
        where = "unit=? AND time_s>=? AND stage>=? ORDER BY time_s LIMIT 1"
        ends = facts.store.statuses(where, advice.advised_unit, advice.time_s, FeedStage.FREE)
        if not ends:
            gap_s = None
        elif ends[0].stage is FeedStage.FREE:
            gap_s += advice.advised_busy_s - (ends[0].time_s - advice.time_s)
    return JudgedAdvice(advice, gap_s, real_s)
