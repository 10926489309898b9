"""Reading the scenario file, and saying plainly what is wrong with it."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from ...core.errors import InputError
from ...core.wording import quoted, suggestion
from ..tables.encoding import read_text
from ..tables.values import tidy_name
from .kinds import SettingsSection
from .schema import AS_FILE, AS_LIST, FORMAT_VERSION, Settings

MAX_SCENARIO_BYTES = 2**20

# The TOML parser's cost grows with the square of a key's parts. No key of ours has over four.
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){20}""")
_ENTRIES = {
    "periods": "period",
    "unit_types": "type",
    "hospitals": "hospital",
    "closures": "closure",
    "diversions": "diversion",
    "calls.mix": "entry",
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


def read_settings(path: Path) -> Settings:
    text = read_text(path, max_bytes=MAX_SCENARIO_BYTES)
    if deep := _DEEP_KEY.search(text):
        line = text.count("\n", 0, deep.start()) + 1
        raise InputError(f"{path}, line {line}, has a key of over 20 parts. No such key exists.")
    try:
        keys = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not a valid scenario file (TOML): {error}.{_toml_hint(text, str(error))}"
        ) from None
    try:
        return parse_settings(
            {"name": tidy_name(path.resolve().parent.name[:60]) or "City", **keys}, path.parent
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_settings(keys: Mapping[str, Any], folder: Path) -> Settings:
    """`keys` is laid out as the file is. Its paths are relative to `folder`."""
    version = keys.get("version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"this scenario has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade ambuswarm."
        )
    try:
        return Settings.model_validate(dict(keys), context={"folder": folder})
    except ValidationError as error:
        # A misspelt key explains any complaint that the right one is missing.
        first = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError(_describe(first, keys)) from None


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
        return f"each {_ENTRIES[key]} starts with [[{key}]], in double brackets."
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


def _sections(
    model: type[SettingsSection] = Settings, at: str = ""
) -> Iterator[tuple[str, list[str]]]:
    yield at, list(model.model_fields)
    for name, field in model.model_fields.items():
        for kind in _sections_within(field.annotation):
            yield from _sections(kind, f"{at}{name}.")


def _sections_within(annotation: object) -> Iterator[type[SettingsSection]]:
    if isinstance(annotation, type) and issubclass(annotation, SettingsSection):
        yield annotation
    for part in get_args(annotation):
        yield from _sections_within(part)


def _key_hint(location: Sequence[int | str]) -> str:
    *parents, given = (step for step in location if isinstance(step, str))
    sections = dict(_sections())
    here = "".join(f"{name}." for name in parents)
    elsewhere = [at + given for at, names in sections.items() if given in names]
    if elsewhere and not get_close_matches(given, sections[here], cutoff=0.75):
        return f"Did you mean {' or '.join(map(quoted, elsewhere))}?"
    return suggestion(given, sections[here])
