"""Keeps the names of earlier releases working. The source itself uses only the new ones.

A module that has an entry here calls `keep_old_names(__name__)` on its last line.
"""

from __future__ import annotations

import sys
from importlib import import_module
from operator import attrgetter
from types import ModuleType

# By module: each old name, or old attribute of a class, and its new name.
RENAMED = {
    "core.calls": {"Care": "SimulatedOutcome"},
    "core.costs": {"Readiness.footing": "start_state"},
    "core.region": {
        "Briefing": "FleetConfig",
        "Region.briefing": "config",
        "Region.marks": "search_targets",
    },
    "core.rules": {"Footing": "StartState"},
    "records.folder": {"StoredRun.briefing": "config"},
}
# By package: each module that it no longer has, where that went, and the names that it offered.
MOVED = {"broker": {"run_folder": ("records.folder", ["read_run"])}}


def keep_old_names(module_name: str) -> None:
    module = sys.modules[module_name]
    root, _, path = module_name.partition(".")
    for old, new in RENAMED.get(path, {}).items():
        owner, _, attribute = old.rpartition(".")
        if owner:
            setattr(getattr(module, owner), attribute, property(attrgetter(new)))
        else:
            setattr(module, old, getattr(module, new))
    for old, (new, names) in MOVED.get(path, {}).items():
        moved = _MovedModule(f"{module_name}.{old}", f"{root}.{new}", names)
        sys.modules[moved.__name__] = moved
        setattr(module, old, moved)


class _MovedModule(ModuleType):
    """Imports the new module only when one of the names is used, so that processes stay light."""

    def __init__(self, name: str, new_name: str, names: list[str]) -> None:
        super().__init__(name)
        self._new_name = new_name
        self.__all__ = names

    def __getattr__(self, name: str) -> object:
        if name not in self.__all__:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(import_module(self._new_name), name)
