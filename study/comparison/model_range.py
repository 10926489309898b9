"""A comparison's answer under each of the models that fit a calibrated scenario's log."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ...core.wording import printable
from ...scenario.basis import alternative_models
from ...scenario.city import City
from ..policies.registry import CURRENT
from .intervals import Estimate
from .statistics import Statistics

OWN_MODEL = "as fitted"
USUAL_PRACTICES = (CURRENT, "nearest")  # where they take part, a gain is also set against each


class ModelChange(NamedTuple):
    """The relative change in the subject's mean response, against a policy or a scenario."""

    model: str
    scenario: str
    against: str | None
    priority: int | None
    change: Estimate


def shared_models(cities: Mapping[str, City]) -> dict[str, dict[str, City]]:
    """By the name of each alternative model that all the scenarios have, the scenarios under it."""
    own = {name: dict(alternative_models(city)) for name, city in cities.items()}
    return {
        model: {name: models[model] for name, models in own.items()}
        for model in next(iter(own.values()))
        if all(model in models for models in own.values())
    }


def references(figures: Statistics) -> list[str]:
    """The policies that a range is given against. A what-if has none."""
    names = dict.fromkeys([figures.design.baseline, *USUAL_PRACTICES])
    others = [name for name in names if name in figures.design.candidates]
    return [] if figures.base else [name for name in others if name != figures.subject]


def model_changes(questions: Mapping[str, Sequence[Statistics]]) -> list[ModelChange]:
    """`questions` are by model, the scenario's own first."""
    return [
        ModelChange(
            model,
            figures.design.name,
            against,
            priority,
            figures.change(figures.subject, priority=priority, against=against),
        )
        for model, asked in questions.items()
        for figures, own in zip(asked, questions[OWN_MODEL], strict=True)
        for against in [*references(own)] or (None,)
        for priority in [None, *own.priorities[: len(own.priorities) > 1]]
    ]


def range_sentences(changes: Sequence[ModelChange], subject: str) -> list[str]:
    means: dict[tuple[str, str | None], dict[int | None, list[float]]] = {}
    for _, scenario, against, priority, change in changes:
        if change.mean is not None:
            means.setdefault((scenario, against), {}).setdefault(priority, []).append(change.mean)
    count, sentences = len({change.model for change in changes}), []
    for (scenario, against), by_priority in means.items():
        overall, *urgent = (_from_to(values) for values in by_priority.values())
        what = f"With {subject} against {against}" if against else f"In {printable(scenario)}"
        sentences.append(
            f"{what}, over the {count} models that fit the log, the mean response is {overall}"
            + "".join(f", and that of the most urgent calls {text}" for text in urgent)
            + "."
        )
    return sentences


def _from_to(changes: list[float]) -> str:
    least, most = sorted([abs(min(changes)), abs(max(changes))])
    if min(changes) < 0 < max(changes):
        return f"from {-min(changes):.1%} shorter to {max(changes):.1%} longer"
    if not most:
        return "the same"
    return f"{least:.1%} to {most:.1%} {'shorter' if min(changes) < 0 else 'longer'}"
