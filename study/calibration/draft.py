"""A scenario that is being fitted. Every replay runs on one that was read from its own files."""

from __future__ import annotations

import re
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

from ...core.region import Place, UnitSpec
from ...core.rules import Driving
from ...maps.store import CompiledMap
from ...runtime.csv_files import write_csv
from ...runtime.files import replacing
from ...scenario.city import City
from ...scenario.fit import Practice
from ...scenario.inputs.call_log import CallLog
from ...scenario.inputs.fleet import fleet_table
from ...scenario.load import build_city
from ...scenario.settings.file import read_settings
from ..planning.placement import place_fleet
from ..planning.results.scenario import as_toml
from .stage_fit import Keys

FILES = ("scenario.toml", "calls.csv", "history.csv", "fleet.csv", "stations.csv", "posts.csv")

_HEADING = """\
# Written by `ambuswarm calibrate`. report.html, beside it, shows how well it fits.
# calls.csv has the calls that it was tested on, and history.csv those that it was fitted to.
"""
_LIST_OF_NUMBERS = re.compile(r"= \[\n(?: +[\d.e+-]+,\n)+\]$", re.M)


@dataclass(frozen=True, eq=False)
class ScenarioDraft:
    keys: Keys  # as in the file, but for the tables below
    compiled: CompiledMap
    stations: tuple[Place, ...]
    fleet: tuple[UnitSpec, ...]
    calls: CallLog
    history: CallLog
    posts: tuple[int, ...] | None = None

    def with_keys(self, **keys: object) -> ScenarioDraft:
        return replace(self, keys=self.keys | keys)

    def city(self) -> City:
        with tempfile.TemporaryDirectory(prefix="ambuswarm-") as folder:
            settings = read_settings(self.write(Path(folder)))
            return build_city(settings, self.compiled, place_fleet=place_fleet)

    def write(self, folder: Path) -> Path:
        keys = {key: value for key, value in self.keys.items() if value}
        record = {"calibration": keys.pop("calibration")} if "calibration" in keys else {}
        keys["places"] = keys.get("places", {}) | {"stations": "stations.csv"}
        keys["fleet"] = {"file": "fleet.csv"}
        keys["demand"] = {"history": "history.csv", "sample": "calls.csv"}
        keys["calls"] = {"file": "calls.csv"} | keys.get("calls", {})
        self.calls.write(folder / "calls.csv")
        self.history.write(folder / "history.csv")
        write_csv(folder / "fleet.csv", *fleet_table(self.fleet))
        rows = [(place.name, place.lat, place.lon) for place in self.stations]
        write_csv(folder / "stations.csv", ["name", "lat", "lon"], rows)
        if self.posts:
            names, graph = {it.vertex: it.name for it in self.stations}, self.compiled.graph
            rows = [
                (names.get(vertex, f"Post {number}"), *graph.position(vertex))
                for number, vertex in enumerate(self.posts, 1)
            ]
            write_csv(folder / "posts.csv", ["name", "lat", "lon"], rows)
        text = _LIST_OF_NUMBERS.sub(_on_one_line, as_toml(keys | record, folder))
        with replacing(folder / "scenario.toml") as path:
            path.write_text(f"{_HEADING}\n{text}", encoding="utf-8")
        return folder / "scenario.toml"


def _on_one_line(numbers: re.Match[str]) -> str:
    return f"= [{' '.join(numbers[0].split()[2:-1]).removesuffix(',')}]"


def practice_keys(practice: Practice) -> Keys:
    return {"policy": practice.policy} | ({"posts": "posts.csv"} if practice.posts else {})


def driving_keys(driving: Driving) -> Keys:
    return {name: getattr(driving, name) for name in Driving.__struct_fields__}
