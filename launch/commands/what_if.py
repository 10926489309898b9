"""The scenarios of a comparison: files, and a variant that is stated by flags."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ...scenario.city import City


def open_scenarios(paths: Sequence[Path]) -> dict[str, City]:
    """By name. One that has an earlier one's name, as it inherits it, goes by its file's too."""
    from ...scenario.inputs.places import distinct_names
    from ...study.cities import open_city

    cities = [open_city(path) for path in paths or [None]]
    names = [city.region.briefing.name for city in cities]
    for index, path in enumerate(paths):
        if names[index] in names[:index]:
            stem = path.resolve().parent.name if path.name == "scenario.toml" else path.stem
            names[index] = f"{names[index]} ({stem})"
    return dict(zip(distinct_names(names), cities, strict=True))
