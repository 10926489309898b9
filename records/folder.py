"""A run's folder, written alike by `swarm` and `simulate`. See `docs/reference/run-folder.md`."""

from __future__ import annotations

import json
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import msgspec

from ..core.aliases import keep_old_names
from ..core.errors import InputError
from ..core.notices import Notice
from ..core.region import FleetConfig, Region, UnitSpec
from ..core.track import TrackPoint
from ..maps.store import CompiledMap, open_map, save_map
from ..runtime.csv_files import write_csv
from ..runtime.documents import Document, decode_document, encode_document, read_limited
from ..runtime.files import replacing
from ..wire.entries import Acted
from ..wire.messages import AuctionReport
from .metrics import summarise
from .run import CallRecord, Outage, RunRecord, Trace
from .tables import (
    action_table,
    call_table,
    read_actions,
    read_calls,
    read_requests,
    read_responses,
    read_stories,
    read_tracks,
    request_table,
    response_table,
    track_table,
    write_stories,
)
from .trace import TRACE_FILES, read_trace_table, write_trace

FORMAT = "ambuswarm-run"
FORMAT_VERSION = 1

MANIFEST = "run.json"
SUMMARY = "summary.json"
CALLS = "calls.csv"
RESPONSES = "responses.csv"
REQUESTS = "requests.csv"
ACTIONS = "actions.csv"
TRACKS = "tracks.csv"
AUCTIONS = "auctions.jsonl"
CONFIG = "briefing.json"
RUNNING = "running.json"
MAP = "map.ambumap"
_FILES = (MANIFEST, CALLS, RESPONSES, REQUESTS, ACTIONS, TRACKS, AUCTIONS, CONFIG, MAP, SUMMARY)


class _Stamp(msgspec.Struct):
    format: str
    version: int


class _Running(Document, frozen=True, tag="ambuswarm running swarm"):
    states: list[str]


class Manifest(_Stamp):
    policy: str
    units: list[str]
    end_s: float
    messages: int
    counters: dict[str, int]
    fleet: tuple[UnitSpec, ...]
    settings: dict[str, Any]  # how the run was asked for, such as its seed and faults
    outages: list[Outage] = msgspec.field(default_factory=list)
    notices: list[Notice] = msgspec.field(default_factory=list)  # those issued during the run
    has_needs: bool = False  # the first release wrote no responses, requests or actions


def claim_folder(folder: Path) -> None:
    """Make the folder, and refuse one where a run's files would replace someone else's.

    Call it before a long run, so that a bad folder costs no time.
    """
    taken = [name for name in (*_FILES, *TRACE_FILES.values()) if (folder / name).exists()]
    if taken and _stamp(folder) is None:
        raise InputError(
            f"{folder} holds {taken[0]} but is not the folder of an earlier run, and that file "
            "would be lost. Give another folder."
        )
    make_folder(folder)


def make_folder(folder: Path) -> None:
    """Make a folder for results, and prove that it can be written to."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; the results need a folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryDirectory(dir=folder).cleanup()
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}.") from error


def write_run(
    folder: Path,
    record: RunRecord,
    region: Region,
    *,
    fleet: Sequence[UnitSpec] = (),
    map_path: Path | None = None,
    settings: Mapping[str, Any] | None = None,
    summary: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Returns the summary. An earlier run's files stay until all the new ones are written.

    Give `map_path`, the compiled map, to keep its credit with the copy.
    """
    claim_folder(folder)
    summary = summary or summarise(record, region, fleet=fleet)
    manifest = Manifest(
        FORMAT,
        FORMAT_VERSION,
        record.policy,
        record.units,
        record.end_s,
        record.messages,
        record.counters,
        tuple(fleet),
        dict(settings or {}),
        record.outages,
        record.notices,
        has_needs=True,
    )
    with TemporaryDirectory(prefix=".draft-", dir=folder) as name:
        draft = Path(name)
        (draft / MANIFEST).write_bytes(msgspec.json.format(msgspec.json.encode(manifest)) + b"\n")
        (draft / SUMMARY).write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
        (draft / CONFIG).write_bytes(msgspec.json.encode(region.config) + b"\n")
        write_stories(draft / AUCTIONS, record.stories)
        write_csv(draft / CALLS, *call_table(record.calls))
        write_csv(draft / RESPONSES, *response_table(record.calls))
        write_csv(draft / REQUESTS, *request_table(record.calls, region.rules))
        write_csv(draft / ACTIONS, *action_table(record.actions))
        write_csv(draft / TRACKS, *track_table(record.tracks))
        if map_path and map_path.is_file():
            shutil.copyfile(map_path, draft / MAP)
        else:
            save_map(region.graph, draft / MAP)
        for file in _FILES:
            (draft / file).replace(folder / file)
    for file in TRACE_FILES.values():  # an earlier run's
        (folder / file).unlink(missing_ok=True)
    write_trace(folder, record.trace)
    return summary


@dataclass(frozen=True)
class StoredRun:
    """Each file is read when it is first needed."""

    folder: Path
    manifest: Manifest

    @property
    def fleet(self) -> tuple[UnitSpec, ...]:
        return self.manifest.fleet

    @property
    def map_path(self) -> Path:
        return self.folder / MAP

    @cached_property
    def summary(self) -> dict[str, Any]:
        with _reading(self.folder / SUMMARY) as path:
            return msgspec.json.decode(_content(path), type=dict[str, Any])

    @cached_property
    def calls(self) -> list[CallRecord]:
        with _reading(self.folder / CALLS) as path:
            records = read_calls(path)
        if self.manifest.has_needs:
            by_id = {record.call.id: record for record in records}
            for name, read in ((RESPONSES, read_responses), (REQUESTS, read_requests)):
                with _reading(self.folder / name) as path:
                    read(path, by_id)
            for action in self.actions:
                if action.is_of_call and action.subject in by_id:
                    by_id[action.subject].actions.append(action)
        return records

    @cached_property
    def actions(self) -> list[Acted]:
        with _reading(self.folder / ACTIONS) as path:
            return read_actions(path) if self.manifest.has_needs else []

    @cached_property
    def tracks(self) -> list[TrackPoint]:
        with _reading(self.folder / TRACKS) as path:
            return read_tracks(path)

    @cached_property
    def stories(self) -> list[AuctionReport]:
        with _reading(self.folder / AUCTIONS) as path:
            return read_stories(path)

    @cached_property
    def trace(self) -> Trace:
        trace = {}
        for name, file in TRACE_FILES.items():
            if (self.folder / file).exists():
                with _reading(self.folder / file) as path:
                    trace[name] = read_trace_table(path, name)
        return trace

    @cached_property
    def config(self) -> FleetConfig:
        with _reading(self.folder / CONFIG) as path:
            return msgspec.json.decode(_content(path), type=FleetConfig)

    @cached_property
    def compiled_map(self) -> CompiledMap:
        return open_map(self.map_path)

    @cached_property
    def region(self) -> Region:
        return Region(self.compiled_map.graph, self.config)

    @cached_property
    def record(self) -> RunRecord:
        run = self.manifest
        return RunRecord(
            run.policy,
            run.units,
            run.end_s,
            self.calls,
            self.tracks,
            run.messages,
            run.counters,
            self.stories,
            run.outages,
            run.notices,
            self.actions,
        )


@contextmanager
def marked_as_running(folder: Path, states: Sequence[Path]) -> Iterator[None]:
    """Says where a swarm's brokers keep their journals, for as long as it runs."""
    mark = _Running(1, [str(state.absolute()) for state in states])
    with replacing(folder / RUNNING) as draft:
        draft.write_bytes(encode_document(mark))
    try:
        yield
    finally:
        (folder / RUNNING).unlink(missing_ok=True)


def running_states(folder: Path) -> list[Path]:
    """The state folders of the brokers, if a swarm is running there."""
    if not (path := folder / RUNNING).is_file():
        return []
    mark = decode_document(read_limited(path, 2**20), _Running, version=1, source=path)
    return [state for state in map(Path, mark.states) if state.is_dir()]


def read_run(folder: Path | str) -> StoredRun:
    folder = Path(folder)
    stamp = _stamp(folder)
    if stamp is None:
        if running_states(folder):
            raise InputError(
                f"The swarm in {folder} is still running. It writes its run at the end."
            )
        fault = "damaged" if (folder / MANIFEST).exists() else "missing"
        why = f"its {MANIFEST} is {fault}" if folder.is_dir() else "it is no folder"
        raise InputError(
            f"{folder} does not hold a run: {why}. "
            "Give the folder that `swarm` or `simulate` had as --out."
        )
    if stamp.version > FORMAT_VERSION:
        raise InputError(
            f"{folder} holds a run of format {stamp.version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade ambuswarm."
        )
    with _reading(folder / MANIFEST) as path:
        return StoredRun(folder, msgspec.json.decode(_content(path), type=Manifest))


def _stamp(folder: Path) -> _Stamp | None:
    try:
        stamp = msgspec.json.decode(_content(folder / MANIFEST), type=_Stamp)
    except (FileNotFoundError, NotADirectoryError, ValueError, msgspec.MsgspecError):
        return None
    return stamp if stamp.format == FORMAT else None


def _content(path: Path) -> bytes:
    return path.read_bytes().removeprefix(b"\xef\xbb\xbf")  # an editor's byte-order mark


@contextmanager
def _reading(path: Path) -> Iterator[Path]:
    try:
        yield path
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, msgspec.MsgspecError) as error:
        raise InputError(f"{path} is damaged: {error}.") from error


keep_old_names(__name__)
