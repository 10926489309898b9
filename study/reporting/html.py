"""Self-contained HTML reports. Each template extends `templates/report.html`."""

from __future__ import annotations

from functools import cache
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from ...maps.store import open_map
from ...runtime.files import replacing
from ...runtime.release import RELEASE
from ...scenario.city import City

MISSING = "\N{EN DASH}"


def render(template: str, *, credit: str = "", **values: object) -> str:
    """Every value is escaped, unless it is `Markup`, as a chart is."""
    page = _environment().get_template(template)
    return page.render(version=RELEASE, credit=credit, **values)


def write_report(path: Path, template: str, *, credit: str = "", **values: object) -> None:
    with replacing(path) as draft:
        draft.write_text(render(template, credit=credit, **values), encoding="utf-8")


def map_credit(city: City) -> str:
    """What a report that draws the city's streets must say of their source."""
    return open_map(city.map_path).credit if city.map_path else ""


def clock(duration_s: float | None) -> str:
    """Minutes and seconds, as 4:05."""
    if duration_s is None:
        return MISSING
    minutes, seconds = divmod(round(duration_s), 60)
    return f"{minutes}:{seconds:02}"


def number(value: float | None, style: str = ",.0f") -> str:
    return MISSING if value is None else format(value, style).replace("-", "\N{MINUS SIGN}")


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(clock=clock, number=number)
    return environment
