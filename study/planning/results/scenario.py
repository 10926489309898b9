"""The scenario that a plan was made for, and its copy with the plan's stations and fleet."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import tomli_w

from ....maps import SAMPLE_SCENARIO
from ....maps.load import is_download
from ....runtime.files import user_path
from ....scenario.city import City
from ....scenario.demand.scaling import unscaled
from ....scenario.settings.file import read_settings
from ....scenario.settings.variants import map_paths


class SourceScenario:
    def __init__(self, path: Path) -> None:
        self.path = path / "scenario.toml" if path.is_dir() else path
        self._settings = read_settings(self.path)
        self._keys = self._settings.model_dump(exclude_unset=True, exclude_none=True)
        source = self._keys["map"]["source"]
        if not is_download(source, folder=self.path.parent):
            self._keys["map"]["source"] = self.path.parent / user_path(source)

    def files(self) -> list[Path]:
        """The scenario file, those that it extends, and all that they name."""
        found = [*self._settings.files]
        map_paths(self._keys, found.append)
        return found

    def keys(self) -> dict[str, Any]:
        """A copy of the scenario's keys, with an absolute `Path` for each file."""
        return dict(map_paths(self._keys, lambda path: path.absolute()))

    def planned(self, city: City, folder: Path) -> str:
        """TOML for a file in `folder`, beside stations.csv and fleet.csv."""
        keys = self.keys()
        keys.setdefault("places", {})["stations"] = "stations.csv"
        keys["fleet"] = {"file": "fleet.csv"}
        for planned_already in ("stations", "units"):
            keys.pop(planned_already, None)
        if city.call_seed is not None:
            # A rate that is left open would follow the new fleet's size.
            rate = float(f"{unscaled(city.source).calls_per_day:.12g}")
            keys.setdefault("calls", {}).setdefault("per_day", rate)
        heading = "# The planned stations and fleet, with all else as it was.\n"
        return heading + as_toml(keys, folder)


def as_toml(keys: dict[str, Any], folder: Path) -> str:
    """The keys as TOML for a file in `folder`, with paths as seen from there."""
    return tomli_w.dumps(map_paths(keys, lambda path: _seen_from(folder, path)))


def _seen_from(folder: Path, path: Path) -> str:
    """The path, made relative if it shares a folder with `folder`, so both can move together."""
    folder, path = folder.resolve(), path.resolve()
    is_apart = folder.parts[:2] != path.parts[:2]
    if is_apart or path.is_relative_to(SAMPLE_SCENARIO.parent.resolve()):
        return path.as_posix()
    return Path(os.path.relpath(path, folder)).as_posix()
