"""A run's final table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ...core.wording import printable
from .terminal import console, print_table

_CALL_FIGURES = (
    ("Calls", "calls", ",d"),
    ("Served", "served", ",d"),
    ("Cancelled", "cancelled", ",d"),
    ("Mean response (s)", "mean_response_s", ",.0f"),
    ("Median response (s)", "median_response_s", ",.0f"),
    ("90th percentile (s)", "p90_response_s", ",.0f"),
    ("Within target", "within_target_share", ".1%"),
    ("At hospital by deadline", "by_deadline_share", ".1%"),
)
_NEED_FIGURES = (
    ("Asked for", "requests", ",d"),
    ("Met", "served", ",d"),
    ("Mean (s)", "mean_response_s", ",.0f"),
    ("90th percentile (s)", "p90_response_s", ",.0f"),
    ("Within target", "within_target_share", ".1%"),
)
_CREW_FIGURES = (
    ("Relocations per shift", "relocations_per_shift", ",.1f"),
    ("Overtime per unit per day (s)", "overtime_s_per_unit_day", ",.0f"),
    ("Breaks missed", "missed_break_share", ".1%"),
)
_FLEET_FIGURES = (
    ("Other work, not scored", "unscored", ",d"),
    ("km per unit per day", "km_per_unit_day", ",.0f"),
    ("Utilisation", "utilisation", ".1%"),
    ("Messages per call", "messages_per_call", ",.0f"),
)
_FAULTS = (
    "crashes",
    "broker_crashes",
    "partitions",
    "link_cuts",
    "dropouts",
    "loss_bursts",
    "stalls",
    "clock_steps",
    "disk_faults",
)


def print_summary(summary: Mapping[str, Any], city_name: str) -> None:
    """Print what `records.metrics.summarise` returns."""
    hours = summary["duration_s"] / 3600
    console.print(f"{city_name}: {summary['policy']}, {summary['units']} units, {hours:,.1f} hours")
    columns = {"All": summary}
    used = {name: part for name, part in summary["by_priority"].items() if part["calls"]}
    if len(used) > 1:
        columns |= {f"Priority {name}": part for name, part in used.items()}
    rows = [
        [label, *(_cell(part[key], style) for part in columns.values())]
        for label, key, style in _CALL_FIGURES
        if key != "cancelled" or summary[key]
    ]
    rows += [
        [label, format(summary[key], style)]
        for label, key, style in _FLEET_FIGURES
        if summary.get(key)
    ]
    rows += [
        [label, format(summary[key], style)]
        for label, key, style in _CREW_FIGURES
        if summary[key] is not None
    ]
    print_table(["", *columns], rows)
    if len(summary["by_need"]) > 1:
        rows = [
            [printable(need), *(_cell(part[key], style) for _, key, style in _NEED_FIGURES)]
            for need, part in summary["by_need"].items()
        ]
        print_table(["Need", *(label for label, _, _ in _NEED_FIGURES)], rows)
    counters = summary.get("counters", {})
    if faults := [
        f"{name.replace('_', ' ')} {counters[name]:,}" for name in _FAULTS if name in counters
    ]:
        console.print(f"Faults: {', '.join(faults)}.")


def _cell(figure: float | None, style: str) -> str:
    return "-" if figure is None else format(figure, style)
