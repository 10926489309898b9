"""Talking to the release before and the release after. `docs/internals/upgrades.md` has the rules.

A frame is written in the oldest version that its sender speaks, until the peer has told its newest.
From then on it is in the newest that both speak. A listener that is sent an older one answers with
a bare frame, so that a link which carries packets only one way also agrees.

Within a version, a later release may add fields at the end of a message, and new kinds of message.
A reader skips what it does not know, and acknowledges and handles the rest of the packet.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from msgspec import inspect

from .messages import PROTOCOL_VERSION

_FIRST_AGREEING_VERSION = 2  # version 1 talks only to itself

VERSIONS = range(max(PROTOCOL_VERSION - 1, _FIRST_AGREEING_VERSION), PROTOCOL_VERSION + 1)

UPGRADE_STEP = (
    "Version 1 talks to no later one: stop every process, install the new release on every "
    'machine, and start them again with the same state. See "Upgrading" in the manual.'
)


def why_refused(sender: str, version: int, receiver: str, spoken: range) -> str:
    own = " and ".join(map(str, spoken))
    older = sender if version < spoken[0] else receiver
    advice = UPGRADE_STEP if version == 1 else f"Upgrade {older}, one release at a time."
    return f"{sender} speaks protocol version {version}, not {own} as {receiver} does. {advice}"


class _UnknownKind(Exception):
    pass


def without_unknown_kinds(value: Any, kind: inspect.Type, on_unknown: Callable[[str], None]) -> Any:
    """Plain msgpack values, less each list item or optional field that holds an unknown tag.

    Whatever else does not fit `kind` is left for the decoder to refuse.
    """

    def known(value: Any, kind: inspect.Type) -> Any:
        if not isinstance(value, list):
            return value
        match kind:
            case inspect.StructType(tag=tag, fields=fields):
                start = 0 if tag is None else 1
                return value[:start] + list(map(known, value[start:], (f.type for f in fields)))
            case inspect.TupleType(item_types=items) if len(items) == len(value):
                return list(map(known, value, items))
            case inspect.CollectionType(item_type=item):
                return [kept for each in value for kept in if_known(each, item)]
            case inspect.UnionType(types=options):
                present = tuple(o for o in options if not isinstance(o, inspect.NoneType))
                if present != options:
                    return next(iter(if_known(value, inspect.UnionType(present))), None)
                return known(value, _option_for(value, options))
        return value

    def if_known(value: Any, kind: inspect.Type) -> list[Any]:
        try:
            return [known(value, kind)]
        except _UnknownKind as unknown:
            on_unknown(str(unknown))
            return []

    return known(value, kind)


def _option_for(value: list[Any], options: tuple[inspect.Type, ...]) -> inspect.Type:
    tagged = {o.tag: o for o in options if isinstance(o, inspect.StructType) and o.tag is not None}
    if not (tagged and value and isinstance(value[0], str)):
        return options[0]
    if value[0] not in tagged:
        raise _UnknownKind(value[0][:40])
    return tagged[value[0]]
