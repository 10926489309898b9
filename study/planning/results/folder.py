"""The folder that a plan is written to."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ....core.errors import InputError
from ....runtime.csv_files import write_csv
from ....runtime.files import replacing
from ....scenario.basis import rests_on
from ...reporting.charts import svg
from ...reporting.html import map_credit, write_report
from ..bound_study import BoundStudy
from ..fleet_study import FleetStudy
from ..roster.study import RosterStudy
from ..siting import LateZone
from ..station_study import StationStudy
from .bound import bound_findings
from .findings import Feature, Findings, feature
from .fleet import fleet_findings
from .posts import POSTS_FILE, PostStudy, post_findings
from .roster import roster_findings
from .scenario import SourceScenario
from .stations import station_findings

FORMAT_VERSION = 1
UNREACHABLE = "unreachable.geojson"
_STAMP = "plan.json"
_ALWAYS = (_STAMP, "plan.geojson", "report.html")
_SCENARIO_FILES = ("stations.csv", "fleet.csv", "scenario.toml")
_OWN_FILES = {"bound": (), "posts": (POSTS_FILE,)}

Study = StationStudy | FleetStudy | BoundStudy | RosterStudy | PostStudy


def describe(study: Study) -> Findings:
    if isinstance(study, StationStudy):
        return station_findings(study)
    if isinstance(study, PostStudy):
        return post_findings(study)
    if isinstance(study, RosterStudy):
        return roster_findings(study)
    return fleet_findings(study) if isinstance(study, FleetStudy) else bound_findings(study)


def write_plan(study: Study, out: str | Path, *, scenario: str | Path | None = None) -> Findings:
    """Write a study's files. Given the `scenario` file, also its copy with the plan in it."""
    findings = describe(study)
    folder = PlanFolder(Path(out), findings.kind, None if scenario is None else Path(scenario))
    folder.write(findings)
    return findings


class PlanFolder:
    """Make one before the work starts, so that a bad folder costs no time.

    It replaces an earlier plan of the same kind, and never any other file or one of its inputs.
    """

    def __init__(
        self, path: Path, kind: str, scenario: Path | None, inputs: Iterable[Path] = ()
    ) -> None:
        self.path = path
        self._scenario = None if scenario is None else SourceScenario(scenario)
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file; a plan needs a folder.")
        self._earlier = self._earlier_files(kind)
        read = {
            file.resolve()
            for file in [*inputs, *(self._scenario.files() if self._scenario else ())]
        }
        for name in self._earlier:
            if (path / name).resolve() in read:
                raise InputError(
                    f"{path / name} is an input of this plan, and would be lost. "
                    "Give another --out."
                )
        self._check_free([*_ALWAYS, *_OWN_FILES.get(kind, _SCENARIO_FILES)])
        try:
            path.mkdir(parents=True, exist_ok=True)
            TemporaryDirectory(dir=path).cleanup()
        except OSError as error:
            raise InputError(f"Cannot write to {path}: {error.strerror}.") from error

    def write(self, findings: Findings) -> dict[str, Any]:
        """Returns what plan.json holds."""
        texts = {"plan.geojson": _collection(findings.features)}
        if self._scenario and "fleet.csv" in findings.files:
            texts["scenario.toml"] = self._scenario.planned(findings.city, self.path)
        names = sorted({*_ALWAYS, *texts, *findings.files})
        self._check_free(names)
        self._keep_edited(findings)
        for name in {*self._earlier, UNREACHABLE} - {*names}:
            (self.path / name).unlink(missing_ok=True)
        summary = {
            "version": FORMAT_VERSION,
            "plan": findings.kind,
            "city": findings.city.region.briefing.name,
            "answer": findings.answer,
            "rests_on": rests_on(findings.city),
            **findings.figures,
            "files": names,
        }
        # The stamp goes first, so that a plan that is cut short can be run again.
        for name, text in {_STAMP: json.dumps(summary, indent=2, allow_nan=False), **texts}.items():
            self._write_text(name, text)
        for name, table in findings.files.items():
            write_csv(self.path / name, *table)
        credit = map_credit(findings.city)
        write_report(
            self.path / "report.html",
            "plan.html",
            credit=credit,
            plan=findings,
            svg=svg,
            rests_on=summary["rests_on"],
        )
        self._earlier = names
        return summary

    def _keep_edited(self, findings: Findings) -> None:
        """A list of posts is written to be edited, so one that differs is never replaced."""
        path = self.path / POSTS_FILE
        if POSTS_FILE in findings.files and path.is_file():
            with TemporaryDirectory() as folder:
                write_csv(Path(folder, POSTS_FILE), *findings.files[POSTS_FILE])
                if path.read_bytes() != Path(folder, POSTS_FILE).read_bytes():
                    raise InputError(
                        f"{path} differs from the new list, and any edits would be lost. "
                        "Delete it, or give another --out."
                    )

    def write_unreachable(self, zones: Sequence[LateZone]) -> Path:
        features = [feature("unreachable", **zone._asdict()) for zone in zones]
        self._write_text(UNREACHABLE, _collection(features))
        return self.path / UNREACHABLE

    def _earlier_files(self, kind: str) -> list[str]:
        try:
            stamp = json.loads((self.path / _STAMP).read_bytes())
            is_newer, earlier_kind = stamp["version"] > FORMAT_VERSION, stamp["plan"]
            names = [name for name in stamp["files"] if (self.path / name).parent == self.path]
        except (OSError, ValueError, LookupError, TypeError):
            return []
        if is_newer:
            raise InputError(f"{self.path} holds a plan from a newer release. Give another --out.")
        if earlier_kind != kind:
            raise InputError(
                f"{self.path} holds the results of another `plan` command, which would be lost. "
                "Give another --out."
            )
        return names

    def _check_free(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self._earlier and (self.path / name).exists():
                raise InputError(
                    f"{self.path / name} is not from an earlier plan, and would be lost. "
                    "Give another --out."
                )

    def _write_text(self, name: str, text: str) -> None:
        with replacing(self.path / name) as draft:
            draft.write_text(text.rstrip("\n") + "\n", encoding="utf-8")


def _collection(features: list[Feature]) -> str:
    return json.dumps({"type": "FeatureCollection", "features": features}, allow_nan=False)
