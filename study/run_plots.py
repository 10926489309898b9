"""A run's plots, drawn from its tables."""

from __future__ import annotations

from collections.abc import Hashable

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ..core.errors import InputError
from ..maps.drawing import axes_or_new
from .reporting.charts import MUTED, PALETTE, style_axes

_OUTCOMES = {  # each with its label and its mark
    "accepted": ("Accepted bid", "v"),
    "refused": ("Refused bid", "x"),
    "free": ("Chain that ends at a free unit", "o"),
    "waits": ("Chain that leaves a call waiting", "s"),
}


def plot_responses(calls: pd.DataFrame, policy: str, axes: Axes | None) -> Axes:
    axes = axes or style_axes(axes_or_new(None))
    reached = calls.dropna(subset="response_s")
    for priority, part in reached.groupby("priority"):
        label = f"{policy}, priority {priority}" if reached["priority"].nunique() > 1 else policy
        axes.ecdf(part["response_s"] / 60, label=label)
    axes.set(xlabel="Response (minutes)", ylabel="Share of the reached calls")
    axes.set_xlim(left=0, auto=True)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    for text in axes.legend(loc="lower right").get_texts() if len(reached) else ():
        text.set_parse_math(False)
    return axes


def plot_iteration(steps: pd.DataFrame, iteration: int | None, axes: Axes | None) -> Axes:
    rows = _one_of(steps, "iteration", iteration)
    axes = style_axes(axes_or_new(axes))
    axes.plot(rows["step"], 100 * rows["expected_survival"], "o-")
    first = rows.iloc[0]
    title = f"Iteration {first['iteration']}: {first['idle_units']} idle units"
    axes.set(title=f"{title}, from {first['time_s']:,.0f} s", xlabel="Changes of post")
    axes.set_ylabel("Expected survival (%)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return axes


def plot_auction(bids: pd.DataFrame, auction: str | None, axes: Axes | None) -> Axes:
    if auction is None:
        bids = bids[bids["auction"].isin(bids["auction"][bids["outcome"] == "free"])]
    rows = _one_of(bids, "auction", auction).reset_index()
    axes = style_axes(axes_or_new(axes))
    best_s = rows["bid_s"][rows["outcome"].isin(["free", "waits"])].max()
    gaps_s = rows["bid_s"] - (0 if pd.isna(best_s) else best_s)
    axes.set_yscale("symlog", linthresh=100)  # leaving a call to wait costs as much as a day
    axes.axhline(0, color=MUTED, linewidth=1)
    for colour, (outcome, (label, mark)) in zip(PALETTE, _OUTCOMES.items(), strict=False):
        if len(part := gaps_s[rows["outcome"] == outcome]):
            axes.plot(part.index + 1, part, mark, color=colour, label=label)
    axes.set_title(f"Auction {rows['auction'][0]}, for call {rows['call'][0]}", parse_math=False)
    axes.set(xlabel="Bids, in order", ylabel="Saving over the best chain (weighted s)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
    return axes


def _one_of(table: pd.DataFrame, column: str, key: Hashable) -> pd.DataFrame:
    """The rows with this key, or else those of the key that has most."""
    if key is None and len(table):
        key = table[column].value_counts().idxmax()
    rows = table[table[column] == key]
    if rows.empty:
        raise InputError(f"The run has no {column}{'' if key is None else f' {key!r}'}.")
    return rows
