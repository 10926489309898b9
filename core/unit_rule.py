"""Asks a unit's rule for posts and costs, and checks its answers.

The built-in rule and a user's are treated alike. A rule's note travels in the unit's `Hello`, and
its extra cost in the `Offer`. A unit of release 0.2.0 ignores both.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from math import isfinite
from numbers import Integral, Real
from typing import Any, TypeVar

from .errors import InputError, describe_fault
from .local_view import LocalView
from .rules import Rules
from .service_centre import Move, ServiceCentre

UnitRule = Callable[..., Any]  # a function of a `LocalView`, or a class whose instances are one
Answer = TypeVar("Answer")

MOST_COST_S = 3600  # far below the cost of having no unit, so that no call waits because of it


class _BadAnswerError(Exception):
    pass


def check_rule(rule: object, name: str) -> None:
    is_class = isinstance(rule, type)
    if not callable(rule) or (is_class and "__call__" not in dir(rule)):
        raise InputError(
            f"{name} is not a rule, which is a function of a unit's view, "
            "or a class with the method `__call__(self, view)`."
        )


def check_rule_is_asked(rule: UnitRule | None, rules: Rules) -> None:
    has_choice = rules.positioning.enabled and any(kind.repositions for kind in rules.unit_types)
    if not (rule is None or has_choice or hasattr(rule, "extra_cost_s")):
        raise InputError(
            f"The rule {name_of(rule)} would never be asked: this scenario keeps every unit at its "
            "station. Set positioning.enabled, and `repositions` for some type of unit."
        )


def name_of(rule: UnitRule) -> str:
    return getattr(rule, "__name__", type(rule).__name__)


def stop_on_fault(message: str) -> None:
    raise InputError(message)


class GuardedRule:
    """One unit's own copy of a rule. If `on_fault` returns, the built-in rule takes over."""

    def __init__(
        self, rule: UnitRule | None = None, on_fault: Callable[[str], None] = stop_on_fault
    ) -> None:
        self._source: UnitRule = ServiceCentre if rule is None else rule
        self._on_fault = on_fault
        self._rule: Any = None  # made on first use, so that a fault in making it is guarded too

    @property
    def trades(self) -> bool:
        return bool(getattr(self._source, "trades", False))

    @property
    def has_extra_cost(self) -> bool:
        return hasattr(self._source, "extra_cost_s")

    def move(self, view: LocalView) -> Move | None:
        """None if the unit keeps its post."""
        return self._ask(view, lambda rule: _checked_move(rule(view), view))

    def cost_ms(self, hook: str, view: LocalView) -> int:
        """From `extra_cost_s` or `cover_loss_s`, or else as the built-in rule has it."""

        def ask(rule: Any) -> int:
            method = getattr(rule, hook, None) or getattr(ServiceCentre(), hook, None)
            cost_s: Any = method(view) if method else 0
            most_s = MOST_COST_S if hook == "extra_cost_s" else 1e9
            if not (isinstance(cost_s, Real) and 0 <= float(cost_s) <= most_s):
                raise _BadAnswerError(
                    f"{hook} returned {cost_s!r:.60}, not from 0 to {most_s:,.0f} s"
                )
            return round(1000 * float(cost_s))

        return self._ask(view, ask)

    def _ask(self, view: LocalView, question: Callable[[Any], Answer]) -> Answer:
        source = self._source
        try:
            if self._rule is None:
                self._rule = source() if isinstance(source, type) else deepcopy(source)
            return question(self._rule)
        except (Exception, SystemExit) as error:
            if source is ServiceCentre:
                raise
            why = error if isinstance(error, _BadAnswerError) else describe_fault(error)
            self._on_fault(
                f"The rule {name_of(source)} failed in unit {view.unit} at {view.time_s:,.0f} s: "
                f"{why}"
            )
        self._source, self._rule, view.note = ServiceCentre, None, ""
        return self._ask(view, question)


def _checked_move(answer: Any, view: LocalView) -> Move | None:
    post, gain_s = answer if isinstance(answer, tuple) and len(answer) == 2 else (answer, 0.0)
    region = view.roads.region
    if post is None and view.post is None:  # it would keep a post that it does not have yet
        post = view.roads.nearest_post(view.place)
    is_whole = isinstance(post, Integral) and not isinstance(post, bool)
    if not (is_whole and 0 <= post < region.graph.vertex_count):
        raise _BadAnswerError(
            f"it returned {answer!r:.60}, which is no post. Choose from view.posts."
        )
    if not (isinstance(gain_s, Real) and isfinite(gain_s)):
        raise _BadAnswerError(
            f"it returned a gain of {gain_s!r:.60}, which is no number of seconds."
        )
    if post == view.post:
        return None
    if region.config.posts and post != view.home and not region.is_post(post):
        raise _BadAnswerError(
            f"it returned vertex {post}, which is not among the scenario's posts."
        )
    return Move(int(post), max(float(gain_s), 0.0))
