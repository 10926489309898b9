"""The file that maps a service's own names of units, status codes and priorities."""

from __future__ import annotations

import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path

from ..core.errors import InputError
from ..core.region import UnitSpec
from ..core.wording import one_line, quoted, suggestion
from ..runtime.documents import read_limited, text_of
from .store import FeedStage

IGNORE = "ignore"

_MAX_BYTES = 2**20


class Names:
    """Case and spacing do not matter, and the product's own names need no entry."""

    def __init__(self, fleet: Sequence[UnitSpec], path: Path | None = None) -> None:
        own = {
            "units": [spec.id for spec in fleet],
            "statuses": [stage.name.lower() for stage in FeedStage],
            "priorities": ["1", "2", "3"],
        }
        self._tables = {
            table: {_folded(name): name for name in names} | {name: name for name in names}
            for table, names in own.items()
        }
        for table, entries in _read(path).items() if path else ():
            if table not in own or not isinstance(entries, Mapping):
                raise InputError(
                    f"{path}: {quoted(table)} is not one of its tables, which are [units], "
                    "[statuses] and [priorities]."
                )
            choices = own[table] + [IGNORE] * (table != "priorities")
            for theirs, ours in entries.items():
                if isinstance(ours, Mapping):
                    raise InputError(f"{path}: put a name that has dots in quotes, in [{table}].")
                if str(ours) not in choices:
                    raise InputError(
                        f"{path}: in [{table}], {quoted(theirs)} cannot be {quoted(ours)}. "
                        + suggestion(str(ours), choices)
                    )
                self._tables[table] |= dict.fromkeys((theirs, _folded(theirs)), str(ours))

    def find(self, table: str, name: str) -> str | None:
        """The product's word for one of the service's, or `IGNORE`."""
        words = self._tables[table]
        return words.get(name) or words.get(_folded(name))


def _folded(name: str) -> str:
    return one_line(name).casefold()


def _read(path: Path) -> dict[str, object]:
    try:
        return tomllib.loads(text_of(read_limited(path, _MAX_BYTES)))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from error
