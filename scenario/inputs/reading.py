"""The reading file: how each table was read, for the user to correct and to give back."""

from __future__ import annotations

import tomllib
import zlib
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import msgspec
import tomli_w

from ...core.errors import InputError
from ...core.wording import quoted, suggestion
from ...runtime.files import replacing
from ..tables.encoding import read_text
from ..tables.headers import folded_name
from ..tables.import_report import ImportReport
from ..tables.options import TableOptions, TableReading
from ..tables.patterns import split_condition
from ..tables.position_columns import POSITION_NAMES
from ..tables.time_parts import CLOCK_PARTS, DATE_PARTS

READING_NAME = "reading.toml"
READING_VERSION = 1
LOGS = ("log", "history")
TABLES = (*LOGS, "hospitals", "stations", "fleet", "population")

_KEYS = [field.name for field in fields(TableReading)]
# Roles that give one value together, so that a flag for one replaces the file's word on all.
_ROLE_GROUPS = ({*POSITION_NAMES}, {"time", "date", *DATE_PARTS, *CLOCK_PARTS})
_MAX_BYTES = 2**20
_PREAMBLE = f"""\
# How Ambuswarm read your tables. Beside each column are some values, as they were understood.
# Correct what is wrong, and give this file to `init`, `calls` or `calibrate` with --reading.
# A role takes a column's name, its number, or "none". A role that is left out is guessed.
version = {READING_VERSION}
"""


def with_reading(flags: TableOptions, path: Path | None, table: str = "log") -> TableOptions:
    """The options that a reading file holds for a table, where the flags do not overrule them."""
    if path is None:
        return flags
    if str(path).startswith("history:"):  # of the two logs that `init` read
        path, table = Path(str(path).removeprefix("history:")), "history"
    readings = read_readings(path)
    saved = next((readings[it] for it in (table, *LOGS * (table in LOGS)) if it in readings), None)
    if saved is None and table in LOGS:
        raise InputError(f"{path} has no [log], so it does not say how to read a log.")
    return overruled(saved or TableReading(), flags)


def overruled(saved: TableReading, flags: TableOptions) -> TableOptions:
    """Flags add to the saved columns and filters, and replace any on the same role or column."""

    def column_of(condition: str) -> str:
        return folded_name(split_condition(condition)[0])

    unset = [key for key in _KEYS if getattr(flags, key) in (None, (), [], {})]
    merged: dict[str, Any] = {key: getattr(saved, key) for key in unset}
    for key in ("where", "background"):
        given = {column_of(it) for it in getattr(flags, key)}
        kept = [it for it in getattr(saved, key) if column_of(it) not in given]
        merged[key] = [*kept, *getattr(flags, key)]
    outdated = {role for group in _ROLE_GROUPS if group & {*flags.columns} for role in group}
    columns = {role: name for role, name in saved.columns.items() if role not in outdated}
    merged["columns"] = {**columns, **flags.columns}
    merged["trust"] = list(dict.fromkeys([*saved.trust, *flags.trust]))
    return replace(flags, **merged)


def read_readings(path: Path) -> dict[str, TableReading]:
    """The reading of each table in a reading file, by the table's name."""
    try:
        keys = tomllib.loads(read_text(path, max_bytes=_MAX_BYTES, what="a reading file"))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. Put text in quotes.") from None
    version = keys.pop("version", READING_VERSION)
    if str(version) != str(READING_VERSION):
        raise InputError(
            f"{path} has version {quoted(version)}, and this release reads version "
            f"{READING_VERSION}. Upgrade Ambuswarm, or write the file again."
        )
    return {table: _reading(f"{path}", table, section) for table, section in keys.items()}


def _reading(path: str, table: str, keys: object) -> TableReading:
    if table not in TABLES or not isinstance(keys, dict):
        raise InputError(
            f"{path}: {quoted(table)} is not a table of a reading file. {suggestion(table, TABLES)}"
        )
    for key in keys.keys() - _KEYS:
        raise InputError(f"{path}: [{table}] has no key {quoted(key)}. {suggestion(key, _KEYS)}")
    for key in ("where", "background", "trust"):
        if isinstance(keys.get(key), str):
            keys[key] = [keys[key]]
    if isinstance(columns := keys.get("columns"), dict):
        keys["columns"] = {role.lower(): str(name) for role, name in columns.items()}
    try:
        return msgspec.convert(keys, TableReading)
    except msgspec.ValidationError as error:
        raise InputError(f"{path}: {str(error).replace('`$', f'`{table}')}.") from None


def reading_text(reports: Mapping[str, ImportReport]) -> str:
    """The text of a reading file, from each table's report."""
    text = _PREAMBLE
    for table, report in reports.items():
        keys = {key: getattr(report.reading, key) for key in _KEYS}
        priorities, columns = keys.pop("priorities"), keys.pop("columns")
        text += f"\n[{table}]  # {quoted(report.path.name)}\n"
        text += tomli_w.dumps({key: it for key, it in keys.items() if it not in (None, (), [])})
        if "priority" in columns:
            text += f'\n[{table}.priorities]  # 1 is the most urgent, as in "D*" = 1\n'
            text += tomli_w.dumps(dict(priorities))
        text += f"\n[{table}.columns]\n"
        for role, name in columns.items():
            values = report.examples.get(role)
            text += tomli_w.dumps({role: name}).strip() + (f"  # {values}\n" if values else "\n")
        text += "".join(f"# {sentence}\n" for sentence in report.unused)
    return text + _checksum_line(text)


def _checksum_line(text: str) -> str:
    checksum = zlib.crc32(text.encode(errors="replace"))
    return f"\n# Once you have edited this file, no command replaces it. ({checksum:08x})\n"


def is_edited(path: Path) -> bool:
    """Whether a file stands there that is not just as Ambuswarm wrote it."""
    if not path.is_file() or path.stat().st_size > _MAX_BYTES:
        return path.exists()
    text = path.read_text(encoding="utf-8", errors="replace")
    return not text.endswith(_checksum_line(text[: -len(_checksum_line(""))]))


def reading_note(path: Path) -> str:
    if is_edited(path):
        return f"{path} was edited, so it is left as it is. It counts only if --reading names it."
    return f"The choice of columns is saved in {path}. Edit it, and give it with --reading."


def write_reading(path: Path, reports: Mapping[str, ImportReport]) -> str:
    """Writes the file unless the user has edited it. Returns a sentence for the user."""
    if not is_edited(path):
        with replacing(path) as draft:
            draft.write_text(reading_text(reports), encoding="utf-8", errors="replace")
    return reading_note(path)
