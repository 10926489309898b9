"""One call's auctions, in plain words."""

from __future__ import annotations

from collections.abc import Iterable

from ..core.errors import InputError
from ..core.wording import quoted, suggestion
from ..wire.messages import AuctionReport, Considered
from .run import CallRecord

_UNITS_NAMED = 12


def stories_of(stories: Iterable[AuctionReport], call_id: str) -> list[AuctionReport]:
    """The auctions that were held for the call or that displaced it, in time order."""
    involved = [
        story
        for story in stories
        if story.call == call_id
        or story.left_waiting == call_id
        or any(move.call == call_id for move in story.moves)
    ]
    return sorted(involved, key=lambda story: story.time_s)


def explain_call(
    records: Iterable[CallRecord], stories: list[AuctionReport], call_id: str
) -> list[str]:
    by_id = {record.call.id: record for record in records}
    if call_id not in by_id:
        raise InputError(f"The run has no call {quoted(call_id)}. {suggestion(call_id, by_id)}")
    lines = tell(stories, by_id[call_id])
    return lines if stories else [*lines, "This run held no auctions: only the swarm does."]


def tell(stories: Iterable[AuctionReport], record: CallRecord) -> list[str]:
    """Lines of text. Details of an auction are indented under it."""
    call = record.call
    lines = [f"Call {call.id}, priority {call.priority}, came in at {call.received_s:.0f} s."]
    for story in stories_of(stories, call.id):
        when = f"After {_clock(story.time_s - call.received_s)}"
        if story.call == call.id:
            lines.append(f"{when}, {story.host} held its auction, at weight {story.weight}.")
            lines += [f"  {_describe(unit, story)}" for unit in story.considered[:_UNITS_NAMED]]
            if len(story.considered) > _UNITS_NAMED:
                lines.append(f"  and {len(story.considered) - _UNITS_NAMED} more, all slower.")
            lines.append(f"  {_verdict(story)}")
        else:
            lines.append(f"{when}, {_displacement(story, call.id)}")
    return lines + _ending(record)


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(max(seconds, 0)), 60)
    return f"{minutes}:{rest:02}"


def _worth(cost: int, story: AuctionReport) -> str:
    """A cost as the time that it equals for this patient."""
    seconds = cost / story.weight / 1000
    return "as much as being served at all" if seconds > 40_000 else _clock(seconds)


def _describe(unit: Considered, story: AuctionReport) -> str:
    parts = [f"{unit.unit}: {_clock(unit.travel_ms / 1000)} to drive"]
    if unit.delay_ms >= 500:
        parts.append(f"{_clock(unit.delay_ms / 1000)} until it can set out")
    if unit.extra_ms >= 500:
        parts.append(f"{_clock(unit.extra_ms / 1000)} added for switching or lost cover")
    if unit.order == story.call:
        parts.append("already on its way")
    elif unit.order:
        parts.append(f"taken by call {unit.order}")
    if unit.bid is not None:
        parts.append(f"bid {_lead(unit, story)}")
        parts.append("refused" if unit.saving is None else "accepted")
    return ", ".join(parts) + "."


def _lead(unit: Considered, story: AuctionReport) -> str:
    """Every bid is the same budget less the unit's cost, so only its lead tells anything."""
    free = [other for other in story.considered if other.order in (None, story.call)]
    if not free:
        return _worth(unit.bid or 0, story)
    return f"{_clock((_total_ms(free[0]) - _total_ms(unit)) / 1000)} over the best free unit"


def _total_ms(unit: Considered) -> int:
    return unit.travel_ms + unit.delay_ms + unit.extra_ms


def _verdict(story: AuctionReport) -> str:
    if story.outcome == "kept":
        return f"{story.previous} kept the call: no change saved enough."
    if not story.moves:
        cause = (
            "each unit was worth more to its own patient" if story.considered else "all were busy"
        )
        return f"No unit was won, since {cause}. The call waited."
    first, *others = story.moves
    won = f"{first.unit} won, {_clock(first.travel_ms / 1000)} away"
    if story.previous and story.previous != first.unit:
        won += f", in place of {story.previous}"
    if story.outcome == "merged":
        return f"{first.unit} was already on its way, so no second unit went."
    if others or story.left_waiting:
        fates = [f"call {move.call} moved to {move.unit}" for move in others]
        fates += [f"call {story.left_waiting} was left to wait"] if story.left_waiting else []
        return f"{won}: this call gained more than the others lost; {', '.join(fates)}."
    if story.considered and story.considered[0].unit != first.unit:
        return f"{won}: the cheaper units were worth more to their own patients."
    nearest = min(story.considered, key=lambda unit: unit.travel_ms + unit.delay_ms, default=None)
    if nearest and nearest.unit != first.unit:
        return f"{won}: it cost least once switching and lost cover were counted."
    return f"{won}: no unit could come sooner."


def _displacement(story: AuctionReport, call_id: str) -> str:
    for before, move in zip(story.moves, story.moves[1:], strict=False):
        if move.call == call_id:
            away = _clock(move.travel_ms / 1000)
            return (
                f"call {before.call} outbid it for {before.unit}. It won {move.unit}, {away} away."
            )
    return f"call {story.moves[-1].call} outbid it for {story.moves[-1].unit}, and it had to wait."


def _ending(record: CallRecord) -> list[str]:
    received_s = record.call.received_s
    if record.cancelled_s is not None:
        return [f"It was cancelled after {_clock(record.cancelled_s - received_s)}."]
    if record.arrived_s is None:
        return [f"{record.unit} is on its way." if record.unit else "It has no unit yet."]
    lines = [f"{record.unit} reached the patient after {_clock(record.arrived_s - received_s)}."]
    if record.hospital and record.at_hospital_s is not None:
        after = _clock(record.at_hospital_s - received_s)
        lines.append(f"The patient was at {record.hospital} after {after}.")
    return lines
