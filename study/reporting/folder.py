"""The folder that a report and its files are written to."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ...core.errors import InputError
from ...records.folder import make_folder
from ...runtime.csv_files import write_csv
from ...runtime.files import replacing
from .page import Report, Table

REPORT = "report.html"
# Each kind of result has one file of JSON, its stamp, which says whose folder this is.
STAMPS = {
    "calibration": "validation.json",
    "calls report": "calls-report.json",
    "comparison": "comparison.json",
    "plan": "plan.json",
    "scaling benchmark": "hardware.json",
    "shadow": "shadow.json",
}


class ReportFolder:
    """Make one before the work starts, so that a bad folder costs no time.

    It replaces an earlier result of the same kind, and never any other file or one of its inputs.
    `files` names all that may be written beside the stamp and the report.
    """

    def __init__(
        self,
        path: str | Path,
        kind: str,
        files: Iterable[str] = (),
        inputs: Iterable[Path] = (),
        version: int = 1,
    ) -> None:
        self.path, self._kind, self._version = Path(path), kind, version
        self._names = [STAMPS[kind], REPORT, *files]
        for other in STAMPS.keys() - {kind}:
            if self._stamp(other) is not None and (self.path / REPORT).exists():
                raise self._refusal(f"{self.path} holds a {other}, whose report would be lost.")
        stamp = self._stamp(kind)
        if stamp and isinstance(found := stamp.get("version"), int) and found > version:
            raise self._refusal(f"{self.path} holds a {kind} from a newer release.")
        listed = [] if stamp is None else self._files_of(stamp)
        self._earlier = {name for name in listed if Path(name).name == name}
        sources = [file for file in inputs if file.is_file()]
        for file in (self.path / name for name in sorted(self._earlier)):
            if file.is_file() and any(map(file.samefile, sources)):
                raise self._refusal(f"{file} is an input of this {kind}, and would be lost.")
        self._check_free(self._names)
        make_folder(self.path)

    def write(
        self,
        report: Report,
        summary: Mapping[str, Any],
        files: Mapping[str, Table | str] | None = None,
        *,
        others: Iterable[str] = (),
    ) -> dict[str, Any]:
        """Write the report, the tables as CSV, and the texts. Returns what the stamp holds.

        `others` names the files that the caller writes itself.
        """
        files = {**(files or {}), REPORT: report.html()}
        stamp = self.claim(summary, [*files, *others])
        for name, content in files.items():
            if isinstance(content, str):
                self.write_text(name, content)
            else:
                write_csv(self.path / name, *content)
        return stamp

    def claim(self, summary: Mapping[str, Any], files: Iterable[str]) -> dict[str, Any]:
        """Write the stamp, and remove what else an earlier result left.

        This comes before any other file, so that work that is cut short can be run again.
        """
        names = {STAMPS[self._kind], REPORT, *files}
        self._check_free(names)
        stamp = {"version": self._version, **summary, "files": sorted(names)}
        text = json.dumps(stamp, indent=1, allow_nan=False)
        for name in self._earlier - names:
            if (self.path / name).is_file():
                (self.path / name).unlink()
        self.write_text(STAMPS[self._kind], text)
        self._earlier = names
        return stamp

    def write_text(self, name: str, text: str) -> None:
        with replacing(self.path / name) as draft:
            draft.write_text(text.rstrip("\n") + "\n", encoding="utf-8")

    def _files_of(self, stamp: dict[str, Any]) -> list[str]:
        """What an earlier result wrote. Not every stamp of release 0.2.0 lists it."""
        listed = stamp.get("files")
        return list(map(str, listed)) if isinstance(listed, list) else self._names

    def _stamp(self, kind: str) -> dict[str, Any] | None:
        try:
            stamp = json.loads((self.path / STAMPS[kind]).read_bytes())
        except (OSError, ValueError):
            return None
        return stamp if isinstance(stamp, dict) and stamp.keys() & {"version", "hardware"} else None

    def _check_free(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self._earlier and (file := self.path / name).exists():
                raise self._refusal(
                    f"{file} is not from an earlier {self._kind}, and would be lost."
                )

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"{reason} Give another --out.")
