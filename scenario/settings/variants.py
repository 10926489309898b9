"""Laying a variant's keys over those of the scenario that it extends."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ...core.errors import InputError
from ...core.wording import quoted, suggestion
from ..tables.values import tidy_name
from .edits import EditEntry
from .schema import Settings

EDIT_LISTS = ("stations", "hospitals", "units", "closures", "diversions", "demand_changes")

_NAMED_LISTS = ("unit_types", "periods")
# Setting a key drops the others of its group, which cannot stand beside it.
_ALTERNATIVES = {
    "fleet": ("file", "size"),
    "demand": ("weights", "history", "sample"),
    "survival": ("curve", "table", "file"),
    "call_handling_s": ("spread", "sd"),
    "turnout_s": ("spread", "sd"),
    "road_turnout_s": ("spread", "sd"),
}
# A table that is given anew is not changed by the entries that were written for the old one.
_EDITS_OF = {
    ("places", "stations"): ("stations",),
    ("places", "hospitals"): ("hospitals",),
    ("fleet", "file"): ("units",),
    ("fleet", "size"): ("units",),
}


def keys_of(settings: Settings) -> dict[str, Any]:
    """The keys that were set, with paths made absolute so that they hold from any folder."""
    keys = settings.model_dump(exclude_unset=True, exclude_none=True)
    return dict(map_paths(keys, Path.absolute))


def map_paths(value: Any, change: Callable[[Path], object]) -> Any:
    """A copy of nested keys, with `change` applied to every path in them."""
    if isinstance(value, dict):
        return {key: map_paths(item, change) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [map_paths(item, change) for item in value]
    return change(value) if isinstance(value, Path) else value


def merged_keys(base: Settings, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Merges the keys. Lists of edits hold only the variant's own: `with_edits` adds the rest."""
    keys = keys_of(base)
    unset = changes.get("unset", ())
    for dotted in unset if isinstance(unset, list | tuple) else [unset]:
        _unset(keys, str(dotted))
    if "periods" in changes:  # the one that takes the hours left over is made again if need be
        keys["periods"] = [it for it in keys.get("periods", []) if it != {"name": "other hours"}]
    kept = {key: value for key, value in keys.items() if key not in EDIT_LISTS}
    return dict(_merged("", kept, {key: changes[key] for key in changes if key != "unset"}))


def _unset(keys: dict[str, Any], dotted: str) -> None:
    *parents, last = dotted.split(".")
    table: Any = keys
    for step in parents:
        table = table.get(step) if isinstance(table, dict) else None
    if not isinstance(table, dict) or last not in table:
        known = [
            f"{key}.{inner}" if inner else key
            for key, value in keys.items()
            for inner in ("", *(value if isinstance(value, dict) else ()))
        ]
        raise InputError(
            f"unset: the scenario that is extended does not set {quoted(dotted)}. "
            + suggestion(dotted, known)
        )
    del table[last]


def _merged(key: str, old: Any, new: Any) -> Any:
    if key in _NAMED_LISTS and isinstance(new, list | tuple) and new and old:
        return _merged_by_name(old, new)
    if not isinstance(new, Mapping):
        return new
    if isinstance(old, list) and key in ("on_scene_s", "handover_s"):
        return [_merged(key, one, new) for one in old]
    if not isinstance(old, dict) or "distribution" in new:
        return {name: _merged(name, None, item) for name, item in new.items() if item is not None}
    group = _ALTERNATIVES.get(key, ())
    is_displaced = any(new.get(name) is not None for name in group)
    keys = {name: item for name, item in old.items() if not (is_displaced and name in group)}
    for name, item in new.items():
        if item is None:
            keys.pop(name, None)
        else:
            keys[name] = _merged(name, keys.get(name), item)
    return keys


def _merged_by_name(old: Sequence[dict[str, Any]], new: Sequence[Any]) -> list[Any]:
    entries, places = list(old), {it["name"].casefold(): index for index, it in enumerate(old)}
    for entry in new:
        name = entry.get("name") if isinstance(entry, Mapping) else None
        index = places.pop(tidy_name(name).casefold(), None) if isinstance(name, str) else None
        if index is None:
            entries.append(entry)
        else:
            entries[index] = _merged("", entries[index], entry) | {"name": old[index]["name"]}
    return entries


def with_edits(settings: Settings, base: Settings | None, changes: Mapping[str, Any]) -> Settings:
    """Each list of edits gets the base's entries before its own."""
    depth, ancestor = 0, base
    while ancestor:
        depth, ancestor = depth + 1, ancestor.base
    for name in EDIT_LISTS:
        own: Sequence[EditEntry] = getattr(settings, name)
        for number, entry in enumerate(own, 1):
            entry.place_in_file(f"{name}[{number}]", depth)
    if base is None:
        return settings
    unset = changes.get("unset", ())
    dropped = {*unset} if isinstance(unset, list | tuple) else {unset}
    dropped |= {name for name in EDIT_LISTS if name in changes and not changes[name]}
    for (section, key), names in _EDITS_OF.items():
        if key in (changes.get(section) or ()) and (
            getattr(getattr(settings, section), key) != getattr(getattr(base, section), key)
        ):
            dropped.update(names)
    inherited = {
        name: (*getattr(base, name), *getattr(settings, name))
        for name in EDIT_LISTS
        if name not in dropped and getattr(base, name)
    }
    return settings.model_copy(update=inherited).as_variant_of(base)
