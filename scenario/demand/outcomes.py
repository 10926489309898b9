"""Drawing how each call will really go.

Times with the patient come from a stream each, by the call's place in its sequence. All else comes
from the seed and the call's id. So no setting changes what is drawn for another.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import gammaincinv, ndtri

from ...core.calls import SimulatedOutcome
from ...core.graph import Floats
from ...core.rules import Rules, Triple
from ..settings.kinds import MAX_DURATION_S, Distribution
from ..settings.service import ServiceSettings

Needs = tuple[str, ...]
Levels = NDArray[np.integer[Any]]  # priorities, counted from 0

_Choice = TypeVar("_Choice")
_MOST_PASSED = 1000  # hospitals


class Stream(IntEnum):
    """Seeds depend on these numbers: only append."""

    TIME = 0
    PLACE = 1
    PRIORITY = 2
    ON_SCENE = 3
    TRANSPORT = 4
    HANDOVER = 5
    BACKGROUND = 6

    def seeded(self, seed: int) -> Generator:
        return np.random.default_rng([self.value, int(seed < 0), abs(seed)])


def _draw_durations_s(shape: Distribution, random: Generator, count: int) -> Floats:
    relative_variance = (shape.sd / shape.mean) ** 2 if shape.sd else 0.0
    match shape.distribution:
        case "fixed":
            return np.full(count, shape.mean)
        case "exponential":
            ratios = random.exponential(size=count)
        case "gamma":
            ratios = random.gamma(1 / relative_variance, relative_variance, count)
        case "lognormal":
            log_variance = np.log1p(relative_variance)
            ratios = random.lognormal(-log_variance / 2, np.sqrt(log_variance), count)
    return np.minimum(shape.mean * ratios, 100 * MAX_DURATION_S).round(1)


def _quantiles_s(shape: Distribution, uniforms: Floats) -> Floats:
    relative_variance = (shape.spread_s / shape.mean) ** 2 if shape.mean else 0.0
    if not relative_variance:
        return np.full(len(uniforms), shape.mean)
    if shape.distribution == "lognormal":
        return shape.mean * _lognormal(np.sqrt(np.log1p(relative_variance)), uniforms)
    return np.asarray(shape.mean * relative_variance * gammaincinv(1 / relative_variance, uniforms))


def _lognormal(spread: float, uniforms: Floats) -> Floats:
    return np.asarray(np.exp(spread * ndtri(uniforms) - spread**2 / 2))


def uniforms_by_id(ids: Sequence[str], seed: int, purpose: str) -> Floats:
    """A number between 0 and 1 for each call, which depends on no other call."""
    digests = b"".join(
        hashlib.blake2b(f"{seed} {purpose} {name}".encode(errors="replace"), digest_size=8).digest()
        for name in ids
    )
    return np.asarray(((np.frombuffer(digests, "<u8") >> 12) + 0.5) / 2**52)


def _choose(
    shares: Mapping[_Choice, Triple], levels: Levels, uniforms: Floats, otherwise: _Choice
) -> list[_Choice]:
    cumulative = np.cumsum(list(shares.values()), axis=0)
    options = [*shares, otherwise]
    return [options[index] for index in (cumulative[:, levels] <= uniforms).sum(axis=0).tolist()]


def or_none(times_s: Floats) -> list[float | None]:
    values = times_s.astype(object)
    values[np.isnan(times_s)] = None
    return list(values.tolist())


@dataclass(frozen=True, eq=False)
class OutcomeModel:
    """The names in `service` and `mix` are already spelled as the scenario's places and types."""

    service: ServiceSettings = field(default_factory=ServiceSettings)
    rules: Rules = field(default_factory=Rules)
    mix: Mapping[Needs, Triple] = field(default_factory=dict)
    is_fitted: bool = False

    def is_scored(self, care: SimulatedOutcome) -> bool:
        """In a fitted scenario, a cancelled call stands for one that has no arrival in the log.
        The fit was not tested on those, so one does not count even if a unit gets there first."""
        return not self.is_fitted or care.cancelled_after_s is None

    def draw(
        self,
        ids: Sequence[str],
        levels: Levels,
        seed: int,
        known: Mapping[str, NDArray[Any]] | None = None,
    ) -> list[SimulatedOutcome]:
        """`known` has a call file's columns by field of `SimulatedOutcome`. They replace draws."""
        service, known = self.service, known or {}

        def uniforms(purpose: str) -> Floats:
            return uniforms_by_id(ids, seed, purpose)

        columns = self._times_s(levels, seed, known, uniforms)
        values: dict[str, Any] = {name: or_none(times_s) for name, times_s in columns.items()}
        for name in ("speciality", "hospital", "backup"):
            if name in known:
                values[name] = [cell or None for cell in known[name].tolist()]
            elif shares := getattr(service, f"{name}_shares"):
                values[name] = _choose(shares, levels, uniforms(name), None)
        if any(service.elsewhere_share):  # each hospital in turn is passed with this chance
            chances = np.clip(np.array(service.elsewhere_share)[levels], 1e-300, 1 - 1e-9)
            passed = np.minimum(np.log(uniforms("elsewhere")) / np.log(chances), _MOST_PASSED)
            values["hospital_rank"] = passed.astype(int).tolist()
        if self._has_luck:
            values["luck"] = [seed % 2**53] * len(ids)
        if len(values) == 2:
            return list(map(SimulatedOutcome, values["on_scene_s"], values["handover_s"]))
        rows = zip(*values.values(), strict=True)
        return [SimulatedOutcome(**dict(zip(values, row, strict=True))) for row in rows]

    def draw_needs(self, ids: Sequence[str], levels: Levels, seed: int) -> list[Needs]:
        if not self.mix:
            return [()] * len(ids)
        return _choose(self.mix, levels, uniforms_by_id(ids, seed, "needs"), ())

    def _times_s(
        self,
        levels: Levels,
        seed: int,
        known: Mapping[str, Floats],
        uniforms: Callable[[str], Floats],
    ) -> dict[str, Floats]:
        service, count = self.service, len(levels)

        def by_priority(shapes: Sequence[Distribution], stream: Stream) -> Floats:
            drawn = {it: _draw_durations_s(it, stream.seeded(seed), count) for it in set(shapes)}
            return np.asarray(np.choose(levels, [drawn[shape] for shape in shapes]))

        times_s = {"on_scene_s": by_priority(service.on_scene_s, Stream.ON_SCENE)}
        chances = np.array(service.transport_share)[levels]
        is_carried = Stream.TRANSPORT.seeded(seed).random(count) < chances
        handover_s = np.where(is_carried, by_priority(service.handover_s, Stream.HANDOVER), np.nan)
        times_s["handover_s"] = known.get("handover_s", handover_s)
        stage = service.call_handling_s.stage()
        handling_s = np.array(stage.mean_s)[levels]
        if stage.spread:
            drawn_s = handling_s * _lognormal(stage.spread, uniforms("handling"))
            times_s["handling_s"] = np.minimum(drawn_s, MAX_DURATION_S).round(1)
        for name in {"on_scene_s", "handling_s"} & known.keys():
            times_s[name] = np.where(np.isnan(known[name]), times_s.get(name, np.nan), known[name])
        if "cancelled_after_s" in known:
            times_s["cancelled_after_s"] = known["cancelled_after_s"]
        elif any(service.cancel_share):
            own_s = times_s.get("handling_s", handling_s)
            delays_s = _quantiles_s(service.cancel_delay_s, uniforms("cancel delay"))
            after_s = np.minimum(
                np.where(np.isnan(own_s), handling_s, own_s) + delays_s, MAX_DURATION_S
            )
            is_cancelled = uniforms("cancel") < np.array(service.cancel_share)[levels]
            times_s["cancelled_after_s"] = np.where(is_cancelled, after_s.round(1), np.nan)
            if self.is_fitted:  # see `is_scored`: no patient was found
                times_s["on_scene_s"] = np.where(is_cancelled, 0, times_s["on_scene_s"])
                times_s["handover_s"] = np.where(is_cancelled, np.nan, times_s["handover_s"])
        return times_s

    @cached_property
    def _has_luck(self) -> bool:
        """Whether any turnout or drive varies."""
        rules, kinds = self.rules, self.rules.unit_types
        stages = [rules.service.turnout, rules.service.road_turnout, *(it.turnout for it in kinds)]
        return any(stage and stage.spread for stage in stages) or any(
            any(rules.driving_of(kind.name).spread) for kind in kinds
        )
