"""The folder that a plan is written to."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ....core.errors import InputError
from ....runtime.csv_files import write_csv
from ....scenario.basis import caveats, model_basis, rests_on
from ...reporting.folder import ReportFolder
from ...reporting.html import map_credit
from ...reporting.page import Block, Cards, Fold, Heading, Report, Styled, Table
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
    folder.write_findings(findings)
    return findings


class PlanFolder(ReportFolder):
    """It replaces only an earlier answer of the same `plan` command."""

    def __init__(
        self, path: Path, kind: str, scenario: Path | None, inputs: Iterable[Path] = ()
    ) -> None:
        self._question = kind
        self._scenario = None if scenario is None else SourceScenario(scenario)
        inputs = [*inputs, *(self._scenario.files() if self._scenario else ())]
        files = ["plan.geojson", *_OWN_FILES.get(kind, _SCENARIO_FILES)]
        super().__init__(path, "plan", files, inputs, FORMAT_VERSION)

    def write_findings(self, findings: Findings) -> dict[str, Any]:
        """Returns what plan.json holds."""
        files: dict[str, Table | str] = {"plan.geojson": _collection(findings.features)}
        files |= findings.files
        if self._scenario and "fleet.csv" in findings.files:
            files["scenario.toml"] = self._scenario.planned(findings.city, self.path)
        self._keep_edited(findings)
        (self.path / UNREACHABLE).unlink(missing_ok=True)
        summary = {
            "plan": findings.kind,
            "city": findings.city.region.config.name,
            "answer": answer_of(findings),
            "rests_on": rests_on(findings.city),
            **findings.figures,
        }
        return self.write(_report(findings), summary, files)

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
        self.write_text(UNREACHABLE, _collection(features))
        return self.path / UNREACHABLE

    def _files_of(self, stamp: dict[str, Any]) -> list[str]:
        if stamp.get("plan") != self._question:
            raise self._refusal(
                f"{self.path} holds the results of another `plan` command, which would be lost."
            )
        return super()._files_of(stamp)


def answer_of(findings: Findings) -> list[str]:
    """The answer, with the caveats straight after its main sentence."""
    warnings = [Styled(text, "warning") for text in caveats(findings.city)]
    return [*findings.answer[:1], *warnings, *findings.answer[1:]]


def _report(findings: Findings) -> Report:
    blocks: list[Block] = [Cards(findings.cards), model_basis(findings.city)]
    for title, text, chart, table, _, is_folded in findings.sections:
        blocks += [Heading(title), text, *([chart] if chart else [])]
        blocks.append(Fold("The figures", [table]) if is_folded else table)
    credit = map_credit(findings.city)
    return Report(findings.title, findings.question, answer_of(findings), blocks, credit)


def _collection(features: list[Feature]) -> str:
    return json.dumps({"type": "FeatureCollection", "features": features}, allow_nan=False)
