"""A call's needs, as requests for one unit each.

A request is a `Call` with one need and an id of its own, so each has its own auction, and all that
holds for a call with one unit holds for it. The first has the call's own id.
"""

from __future__ import annotations

from zlib import crc32

from msgspec import structs

from .calls import Call, SimulatedOutcome
from .rules import ANY_AMBULANCE, Rules

_SEPARATOR = "\x1f"  # no call's id has a control character
_STAND_IN = "first"
# A first responder stays until it is told that an ambulance has come, or for this long.
_LONGEST_STAY_S = 7200.0
_OWN_BACKUP_AFTER_S = 3600.0


def request_id(call_id: str, key: int | str) -> str:
    """`key` is an index into the call's needs, or from `asked_key`."""
    return f"{call_id}{_SEPARATOR}{key}" if key else call_id


def call_id_of(request: str) -> str:
    return request.partition(_SEPARATOR)[0]


def is_declined(request: str, declined: tuple[str, ...]) -> bool:
    """A crew that turns down one of a call's requests has turned down the call."""
    return bool(declined) and call_id_of(request) in map(call_id_of, declined)


def is_own_backup(request: Call, unit: str, time_s: float) -> bool:
    """A crew is not sent as its own backup, unless no other unit has gone for an hour."""
    asked = request.asked
    return asked is not None and asked[0] == unit and time_s < asked[1] + _OWN_BACKUP_AFTER_S


def asked_key(unit: str, series: int, number: int) -> str:
    """Of a request that a crew made, from the report that it came in."""
    return f"asked{crc32(f'{unit} {series} {number}'.encode()):08x}"


def renewed_id(request: str, move: str = "") -> str:
    """Of the request that replaces one whose call was moved, or whose arrival was a mistake.

    A request that is over stays over, which is what lets the news spread in any order. So a
    correction never reopens one: it makes another.
    """
    return request_id(call_id_of(request), f"again{crc32(f'{request} {move}'.encode()):08x}")


def needs_of(rules: Rules, call: Call) -> tuple[str, ...]:
    return call.needs or rules.dispatch.needs[call.priority - 1] or (ANY_AMBULANCE,)


def need_of(request: Call) -> str:
    return request.needs[0] if request.needs else ANY_AMBULANCE


def requests_of(rules: Rules, call: Call) -> list[Call]:
    """Needs are only ever appended to a call, so an id keeps its meaning. A need that is no longer
    wanted has its request cancelled."""
    needs = needs_of(rules, call)
    if needs == (ANY_AMBULANCE,):
        return [call]
    has_ambulance = any(map(rules.is_for_transport, needs))
    return [
        request_for(rules, call, index, need, has_ambulance=has_ambulance)
        for index, need in enumerate(needs)
    ]


def request_for(
    rules: Rules, call: Call, key: int | str, need: str, *, has_ambulance: bool = True
) -> Call:
    """If a simulated call needs backup, only the crew of its first request asks for it."""
    care = structs.replace(call.care, backup=None) if key else call.care
    if not rules.is_for_transport(need):
        care = _staying(care) if has_ambulance else structs.replace(care, handover_s=None)
    return structs.replace(call, id=request_id(call.id, key), needs=(need,), care=care)


def release_delay_s(rules: Rules, call: Call, index: int) -> float:
    """How long after call handling the request for a call's need of this index is offered.

    Many units for one call that is not urgent come in waves, so that it does not strip the city.
    """
    needs, wave_units = needs_of(rules, call), rules.dispatch.wave_units[call.priority - 1]
    if not wave_units:
        return 0.0
    return needs[:index].count(needs[index]) // wave_units * rules.dispatch.wave_s


def stand_in_for(rules: Rules, request: Call, arrival_s: float | None, now_s: float) -> Call | None:
    """A request for a lesser unit to go first, if the right one arrives only at `arrival_s`.

    With no unit yet, the right one is taken to need `ageing_s`. The request is met only by a unit
    that arrives before its `useful_until_s`, and never waits for one. None if it could not help.
    """
    need = need_of(request)
    if is_stand_in(request.id) or not any(need in kind.stands_in_for for kind in rules.unit_types):
        return None
    useful_until_s = (arrival_s or now_s + rules.dispatch.ageing_s) - rules.dispatch.stand_in_s
    if useful_until_s <= now_s:
        return None
    return structs.replace(
        request,
        id=stand_in_id(request.id),
        care=_staying(structs.replace(request.care, backup=None)),
        useful_until_s=useful_until_s,
    )


def stand_in_id(request: str) -> str:
    return request_id(request, _STAND_IN)


def is_stand_in(request: str) -> bool:
    return request.endswith(_SEPARATOR + _STAND_IN)


def stood_in_for(request: str) -> str:
    return request.removesuffix(_SEPARATOR + _STAND_IN)


def can_serve(rules: Rules, unit_type: str, request: Call) -> bool:
    return can_meet(rules, unit_type, request.id, need_of(request))


def can_meet(rules: Rules, unit_type: str, request: str, need: str) -> bool:
    kind = rules.unit_type(unit_type)
    return need in kind.stands_in_for if is_stand_in(request) else rules.meets(kind, need)


def is_borrowed(rules: Rules, unit_type: str, request: Call) -> bool:
    """Whether the unit would leave its own type's work for this request."""
    need = need_of(request)
    return request.useful_until_s is None and need not in (
        ANY_AMBULANCE,
        rules.unit_type(unit_type).name,
    )


def _staying(care: SimulatedOutcome) -> SimulatedOutcome:
    return structs.replace(care, on_scene_s=_LONGEST_STAY_S, handover_s=None, stays=True)
