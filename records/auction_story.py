"""One auction, in plain words, as it bears on one call."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import takewhile

from ..core.needs import call_id_of, is_stand_in
from ..core.wording import listed, span
from ..wire.messages import Assignment, AuctionReport, Considered

_UNITS_NAMED = 12


def auction_lines(story: AuctionReport) -> list[str]:
    """Who was considered, and why the winner won."""
    lines = [_describe(unit, story) for unit in story.considered[:_UNITS_NAMED]]
    if len(story.considered) > _UNITS_NAMED:
        lines.append(f"and {len(story.considered) - _UNITS_NAMED} more, all slower.")
    return [*lines, _verdict(story)]


def displacement(
    story: AuctionReport, request: str, earlier: Sequence[AuctionReport], chosen: str | None
) -> str:
    """Says how another call's auction took this request's unit.

    `earlier` are the auctions before it. `chosen` is any unit that a dispatcher had just sent in
    place of that one.

    The request counts as outbid only if it is worse off, and the other weighed at least as much.
    Otherwise the exchange helped both, as when a routine call's auction finds a nearer unit for an
    urgent call.
    """
    for before, move in zip(story.moves, story.moves[1:], strict=False):
        if move.call != request:
            continue
        rival, away = _other(before.call, request), span(move.travel_ms / 1000)
        if move.unit == chosen:
            return f"the dispatcher's choice of {chosen} freed {before.unit} for {rival}."
        expected_s = _expected_s(earlier, request, before.unit)
        is_later = expected_s is not None and story.time_s + move.travel_ms / 1000 > expected_s
        own, rivals = (weight_of([*earlier, story], key) for key in (request, before.call))
        if is_later and own and rivals >= own:
            return f"{rival} outbid it for {before.unit}. It won {move.unit}, {away} away."
        gain = "" if is_later or expected_s is None else " and due no later"
        return (
            f"it changed to {move.unit}, {away} away{gain}. That freed {before.unit} for {rival}."
        )
    last = story.moves[-1]
    return f"{_other(last.call, request)} outbid it for {last.unit}, and it had to wait."


def _other(request: str, own: str) -> str:
    call_id = call_id_of(request)
    return "another of its needs" if call_id == call_id_of(own) else f"call {call_id}"


def weight_of(stories: Sequence[AuctionReport], request: str) -> int:
    """The request's weight in its latest auction, or 0 if it has had none."""
    return next((story.weight for story in reversed(stories) if story.call == request), 0)


def _expected_s(stories: Sequence[AuctionReport], request: str, unit: str) -> float | None:
    """When the unit was last expected at the request."""
    for story in reversed(stories):
        own = story.considered if story.call == request else ()
        estimates = [Assignment(request, one.unit, one.travel_ms + one.delay_ms) for one in own]
        for move in (*story.moves, *estimates):
            if (move.call, move.unit) == (request, unit):
                return story.time_s + move.travel_ms / 1000
    return None


def _describe(unit: Considered, story: AuctionReport) -> str:
    parts = [f"{unit.unit}: {span(unit.travel_ms / 1000)} to drive"]
    if unit.delay_ms >= 500:
        parts.append(f"{span(unit.delay_ms / 1000)} until it can set out")
    if unit.extra_ms >= 500:
        or_switch = ", or for a change of order" * bool(unit.order or story.previous)
        parts.append(f"{span(unit.extra_ms / 1000)} added as other calls may need it{or_switch}")
    if unit.order == story.call:
        parts.append("already on its way")
    elif unit.order:
        parts.append(f"taken by {_other(unit.order, story.call)}")
        if unit.bid is not None:
            parts.append(f"which could {'not ' * (unit.saving is None)}spare it")
    return ", ".join(parts) + "."


def _due_ms(unit: Considered) -> int:
    return unit.travel_ms + unit.delay_ms


def _verdict(story: AuctionReport) -> str:
    if story.outcome == "kept":
        return f"{story.previous} kept the call: no change saved enough."
    if not story.moves and is_stand_in(story.call):
        return "No lesser unit could come enough sooner."
    if not story.moves:
        cause = (
            "each unit was worth more to its own patient" if story.considered else "all were busy"
        )
        return f"No unit was won, since {cause}. The call waited."
    first, *others = story.moves
    won = f"{first.unit} won, {span(first.travel_ms / 1000)} away"
    if story.previous and story.previous != first.unit:
        won += f", in place of {story.previous}"
    if story.outcome == "merged":
        return f"{first.unit} was already on its way, so no second unit went."
    if others or story.left_waiting:
        fates = [f"{_other(move.call, story.call)} moved to {move.unit}" for move in others]
        if story.left_waiting:
            fates.append(f"{_other(story.left_waiting, story.call)} was left to wait")
        return f"{won}: this call gained more than the others lost; {', '.join(fates)}."
    sooner = takewhile(lambda unit: unit.unit != first.unit, sorted(story.considered, key=_due_ms))
    reasons = [
        f"{unit.unit} was worth more to its own patient"
        if unit.order not in (None, story.call)
        else f"{unit.unit} was kept for other calls"
        for unit in sooner
    ]
    if reasons:
        return f"{won}. Of those that could come sooner, {listed(reasons, limit=4)}."
    return f"{won}: no unit could come sooner."
