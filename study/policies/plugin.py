"""A user's own centralised policy or rule, named as FILE.py:NAME or MODULE:NAME."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from ...core.errors import InputError, describe_fault
from ...runtime.plugins import load_named
from .base import Policy, View


def load_policy(reference: str) -> Policy:
    found, file = load_named(reference)
    if not isinstance(found, Policy):
        raise InputError(
            f"{reference} is not a Policy. To use a single rule, pair it with another, "
            f"as in {reference}+home or nearest+{reference}. "
            f"For a rule inside the agents, give swarm+{reference}."
        )
    return replace(
        found,
        dispatch=_UserRule(found.dispatch, file),
        positioning=_UserRule(found.positioning, file),
    )


def load_rule(reference: str) -> Callable[[View], Any]:
    found, file = load_named(reference)
    if not callable(found):
        raise InputError(f"{reference} is not a rule, which is a function of a View.")
    return _UserRule(found, file)


@dataclass(frozen=True)
class _UserRule:
    """Reports a fault in the user's code by its line."""

    rule: Callable[[View], Any]
    file: str

    @property
    def matches_needs(self) -> bool:
        return getattr(self.rule, "matches_needs", False)

    def __call__(self, view: View) -> Any:
        try:
            return self.rule(view)
        except Exception as error:
            raise InputError(describe_fault(error, self.file)) from error
