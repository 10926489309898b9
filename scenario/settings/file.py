"""Reading the scenario file, and saying plainly what is wrong with it."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from ...core.errors import InputError
from ...core.wording import quoted, suggestion
from ...maps import SAMPLE_SCENARIO
from ...maps.load import is_download
from ...runtime.files import user_path
from ..tables.encoding import read_text
from ..tables.values import tidy_name
from .rules import at_key
from .schema import AS_FILE, AS_LIST, FORMAT_VERSION, Settings
from .variants import merged_keys, with_edits

MAX_SCENARIO_BYTES = 2**20
MAX_EXTENDED = 20

# The TOML parser's cost grows with the square of a key's parts. No key of ours has over four.
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){20}""")
_ENTRIES = {
    "periods": "period",
    "unit_types": "type",
    "hospitals": "hospital",
    "closures": "closure",
    "diversions": "diversion",
    "stations": "station",
    "units": "change of units",
    "demand_changes": "change of demand",
    "calls.mix": "entry",
}
_NEAR = {
    "stations": " A file of them is places.stations.",
    "hospitals": " A file of them is places.hospitals.",
    "units": " The number of units is fleet.size.",
}
_EXPECTED = {
    "model_type": "should be a [section] of keys",
    "dict_type": "should be a table such as { primary = 50 }",
    "tuple_type": "should be a list in square brackets",
    "float_type": "should be a number",
    "int_type": "should be a whole number",
    "bool_type": "should be true or false",
    "string_type": "should be text in quotes",
}


def scenario_file(path: Path) -> Path:
    """A folder stands for its scenario.toml."""
    return path / "scenario.toml" if os.path.isfile(path / "scenario.toml") else path  # noqa: PTH113


def read_settings(path: Path, variants: tuple[Path, ...] = ()) -> Settings:
    """Reads a scenario, with all that it inherits from the one that it extends.

    `variants` are the files that extend this one and led here, the nearest last.
    """
    keys, base = _read_keys(path), None
    is_named = "extends" in keys and path.name != "scenario.toml"
    name = tidy_name((path.stem if is_named else path.resolve().parent.name)[:60])
    if "extends" in keys:
        chain = (*variants, path)
        base_path = _base_path(keys.pop("extends"), chain)
        base = _with_whole_map_path(read_settings(base_path, chain), base_path.parent)
    with at_key(str(path)):
        settings = parse_settings({"name": name or "City", **keys}, path.parent, base)
    return settings.as_read_from(path)


def _base_path(given: object, chain: tuple[Path, ...]) -> Path:
    path = chain[-1]
    if not isinstance(given, str) or not given.strip() or "\0" in given:
        raise InputError(f"{path}: extends should be the name of one scenario file, in quotes.")
    base = scenario_file(path.parent / user_path(given))
    if not os.path.exists(base):  # noqa: PTH110, as `Path.exists` raises on too long a name
        is_sample = given == "sample"
        base = (
            SAMPLE_SCENARIO if is_sample else scenario_file(path.parent / given.replace("\\", "/"))
        )
    if not os.path.isfile(base):  # noqa: PTH113
        raise InputError(f"{path} extends {quoted(given)}, but there is no file {base}.")
    if any(map(base.samefile, chain)):
        circle = " extends ".join(map(str, (*chain, base)))
        raise InputError(f"A scenario cannot extend itself: {circle}.")
    if len(chain) > MAX_EXTENDED:
        raise InputError(f"{chain[0]} extends a chain of more than {MAX_EXTENDED} scenarios.")
    return base


def _with_whole_map_path(settings: Settings, folder: Path) -> Settings:
    """A map's source is text, since it may be a place to download."""
    source = settings.map.source
    if source is None or is_download(source, folder=folder):
        return settings
    roads = settings.map.model_copy(update={"source": str((folder / user_path(source)).absolute())})
    return settings.model_copy(update={"map": roads})


def changed_settings(base: Settings, changes: Mapping[str, Any], folder: Path) -> Settings:
    """A variant of the scenario in `folder`. Paths in `changes` start from the working folder."""
    return parse_settings(changes, Path(), _with_whole_map_path(base, folder))


def _read_keys(path: Path) -> dict[str, Any]:
    text = read_text(path, max_bytes=MAX_SCENARIO_BYTES)
    if deep := _DEEP_KEY.search(text):
        line = text.count("\n", 0, deep.start()) + 1
        raise InputError(f"{path}, line {line}, has a key of over 20 parts. No such key exists.")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not a valid scenario file (TOML): {error}.{_toml_hint(text, str(error))}"
        ) from None


def parse_settings(keys: Mapping[str, Any], folder: Path, base: Settings | None = None) -> Settings:
    """`keys` is laid out as the file is. Its paths are relative to `folder`.

    With a `base`, they are a variant's, and state only what differs.
    """
    version = keys.get("version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"this scenario has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade ambuswarm."
        )
    if "extends" in keys or (base is None and "unset" in keys):
        raise InputError("extends is for a scenario file, and unset for one that extends another.")
    whole = merged_keys(base, keys) if base else dict(keys)
    try:
        settings = Settings.model_validate(whole, context={"folder": folder})
    except ValidationError as error:
        # A misspelt key explains any complaint that the right one is missing.
        first = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError(_describe(first, whole)) from None
    return with_edits(settings, base, keys)


def _toml_hint(text: str, complaint: str) -> str:
    place = re.search(r"at line (\d+)", complaint)
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    if re.search("[\u2018\u2019\u201c\u201d]", line):
        return " Use straight quotes in place of curly ones."
    if "\\" in line:
        return " Write a Windows path with forward slashes, or in single quotes."
    return f" The line is {quoted(line)}." if line else ""


def _describe(fault: ErrorDetails, keys: Mapping[str, Any]) -> str:
    location = tuple(step for step in fault["loc"] if step not in (AS_FILE, AS_LIST))
    kind = fault["type"]
    key = _dotted(_as_written(location, keys))
    if kind == "extra_forbidden":
        return f"unknown key {quoted(key)}. {_key_hint(location)}"
    if kind == "value_error":
        return f"{key}: {fault['ctx']['error']}"
    if kind == "missing" and isinstance(location[-1], str):
        return f"{key} needs the key {location[-1]}."
    if kind in ("missing", "too_short"):
        return f"{key} has too few values."
    if kind == "too_long":
        return f"{key} should have {fault['ctx']['max_length']} values."
    expected = _EXPECTED.get(kind, re.sub(r"^(Input|String) ", "", fault["msg"]))
    if kind == "tuple_type" and key in _ENTRIES:
        return (
            f"each {_ENTRIES[key]} starts with [[{key}]], in double brackets.{_NEAR.get(key, '')}"
        )
    return f"{key} {expected}, not {quoted(fault['input'])}."


def _as_written(location: Sequence[int | str], keys: Any) -> Iterator[int | str]:
    """The steps of an error's location that are in the file; pydantic adds some of its own."""
    for step in location:
        if isinstance(step, int) and not isinstance(keys, list | tuple):
            continue  # one value stood for all three priorities
        try:
            keys = keys[step]
        except (LookupError, TypeError):
            return
        yield step


def _dotted(location: Iterator[int | str]) -> str:
    steps = (f"[{step + 1}]" if isinstance(step, int) else f".{step}" for step in location)
    return "".join(steps).removeprefix(".").encode("unicode_escape").decode()


def _sections(model: type[BaseModel] = Settings, at: str = "") -> Iterator[tuple[str, list[str]]]:
    yield at, list(model.model_fields)
    for name, field in model.model_fields.items():
        for kind in _sections_within(field.annotation):
            yield from _sections(kind, f"{at}{name}.")


def _sections_within(annotation: object) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for part in get_args(annotation):
        yield from _sections_within(part)


def _key_hint(location: Sequence[int | str]) -> str:
    *parents, given = (step for step in location if isinstance(step, str))
    sections = dict(_sections())
    here = "".join(f"{name}." for name in parents)
    elsewhere = [at + given for at, names in sections.items() if given in names]
    if 0 < len(elsewhere) <= 3 and not get_close_matches(given, sections[here], cutoff=0.75):
        return f"Did you mean {' or '.join(map(quoted, elsewhere))}?"
    return suggestion(given, sections[here])
