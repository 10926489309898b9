"""A run's final table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .terminal import console, print_table

_CALL_FIGURES = (
    ("Calls", "calls", ",d"),
    ("Served", "served", ",d"),
    ("Mean response (s)", "mean_response_s", ",.0f"),
    ("Median response (s)", "median_response_s", ",.0f"),
    ("90th percentile (s)", "p90_response_s", ",.0f"),
    ("Within target", "within_target_share", ".1%"),
    ("At hospital by deadline", "by_deadline_share", ".1%"),
)
_FLEET_FIGURES = (
    ("km per unit per day", "km_per_unit_day", ",.0f"),
    ("Utilisation", "utilisation", ".1%"),
    ("Messages per call", "messages_per_call", ",.0f"),
)


def print_summary(summary: Mapping[str, Any], city_name: str) -> None:
    """Print what `broker.metrics.summarise` returns."""
    hours = summary["duration_s"] / 3600
    console.print(f"{city_name}: {summary['policy']}, {summary['units']} units, {hours:,.1f} hours")
    columns = {"All": summary}
    used = {name: part for name, part in summary["by_priority"].items() if part["calls"]}
    if len(used) > 1:
        columns |= {f"Priority {name}": part for name, part in used.items()}
    rows = [
        [
            label,
            *("-" if part[key] is None else format(part[key], style) for part in columns.values()),
        ]
        for label, key, style in _CALL_FIGURES
    ]
    rows += [
        [label, format(summary[key], style)] for label, key, style in _FLEET_FIGURES if summary[key]
    ]
    print_table(["", *columns], rows)
