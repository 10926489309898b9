"""A whole calibration: read the log, fit on its earlier part, and test on the later."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from itertools import count
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from ...core.errors import InputError
from ...core.wording import counted, quoted
from ...maps import SAMPLE_SCENARIO
from ...scenario.city import City
from ...scenario.inputs.call_log import CallLog
from ...scenario.inputs.fit_record import checksums
from ...scenario.inputs.read_responses import read_response_log
from ...scenario.inputs.reading import overruled, with_reading
from ...scenario.inputs.response_log import ResponseLog
from ...scenario.load import build_city, open_scenario
from ...scenario.settings.file import parse_settings
from ...scenario.tables.coordinates import RoadSnapper
from ...scenario.tables.local_time import DAY_S, find_zone
from ...scenario.tables.table import TableOptions
from ..planning.placement import place_fleet
from ..planning.results.scenario import SourceScenario
from ..pool.pool import Pool, pool_or
from .assumptions import (
    idleness_warnings,
    station_assumptions,
    stations_in_use,
    stations_off_the_map,
    unit_assumptions,
)
from .background import as_plain_jobs
from .draft import ScenarioDraft
from .model_fit import MOST_REPLAYED, ModelFit, ModelFitter
from .result import Calibration
from .roster import WEEK_S
from .service_fit import ServiceFit
from .spans import FEWEST_DRIVES, FEWEST_JUDGED, known, stages_of
from .stage_fit import Keys, idle_before_s
from .unit_types import with_types
from .validation import Outcome, Replayer, Validation

_STEPS = 6
_TESTED_RESPONSES, _MOST_REPLAYS = 9000, 6  # replays are pooled, to average out chance
_MOST_OVERLAPS = 0.2  # of a unit's jobs; with more, its name is that of a station or a squad


def calibrate(
    scenario: str | Path | None,
    log: str | Path,
    *,
    split: str | datetime | None = None,
    where: Sequence[str] = (),
    background: Sequence[str] = (),
    priorities: Mapping[str, int] | None = None,
    columns: Mapping[str, str] | None = None,
    keep_fleet: bool = False,
    day_first: bool | None = None,
    time_format: str | None = None,
    join_rows: bool | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    crs: str | None = None,
    reading: str | Path | TableOptions | None = None,
    responses: str | Path | None = None,
    workers: int | None = None,
    pool: Pool | None = None,
    on_progress: Callable[[float, float | None], None] | None = None,
) -> Calibration:
    """Fit a scenario to the calls of a log before `split`, and test it on the rest.

    `scenario` is a file or its folder; None is the sample city. `split` is by default the log's
    middle. With `keep_fleet`, the scenario's fleet and shifts stand in place of the log's. The
    other arguments say how to read the log, as the flags of `calls import` do. They overrule
    `reading`, which is a reading file.
    """
    options = TableOptions(
        columns=columns or {},
        where=[where] if isinstance(where, str) else where,
        background=[background] if isinstance(background, str) else background,
        priorities=priorities or {},
        day_first=day_first,
        time_format=time_format,
        join_rows=join_rows,
        timezone=timezone,
        encoding=encoding,
        sheet=sheet,
        crs=crs,
        responses=Path(responses) if responses else None,
    )
    if isinstance(reading, TableOptions):
        options = replace(overruled(reading, options), responses=reading.responses)
    elif reading:
        options = with_reading(options, Path(reading))
    steps = count(1)

    def on_step() -> None:
        if on_progress:
            on_progress(next(steps), _STEPS)

    path = Path(scenario or SAMPLE_SCENARIO)
    settings, compiled = open_scenario(path)
    base, source = build_city(settings, compiled, place_fleet=place_fleet), SourceScenario(path)
    off_map = stations_off_the_map(settings, compiled, base)
    split_s = None if split is None else _moment_s(split, ZoneInfo(settings.timezone))
    whole, report = read_response_log(
        Path(log),
        snapper=RoadSnapper(compiled.graph, settings.map.max_snap_m),
        zone=find_zone(settings.timezone),
        stations=(*base.region.config.stations, *off_map),
        hospitals=base.region.config.hospitals,
        options=options,
    )
    whole = as_plain_jobs(whole, has_priorities=not report.priority_warning)
    added = stations_in_use(off_map, whole)
    base = base.with_config(stations=(*base.region.config.stations, *added))
    split_s = _middle_s(whole.calls) if split_s is None else split_s
    is_earlier = whole.calls.unix_s < split_s
    _check_parts(whole, is_earlier, base, split_s)
    if _shares_names(whole.take_calls(is_earlier)):
        report.notes.append(
            f"Warning: one name in {report.columns['unit']} is often on two calls at once, so it "
            "names no single unit. The scenario's fleet is used."
        )
        whole = replace(whole, unit=np.full(len(whole), "", dtype=object))
    keys = source.keys()
    keep_fleet |= not whole.unit.any()
    whole, types, notes = with_types(whole, base, keys.get("unit_types", []), keep_fleet)
    report.notes += notes
    earlier, later = whole.take_calls(is_earlier), whole.take_calls(~is_earlier)
    service = ServiceFit(base, earlier, types, keep_fleet)
    replayed = earlier.take_calls(np.arange(len(earlier.calls))[::-1] < MOST_REPLAYED)
    draft = ScenarioDraft(
        keys=service.keys(keys),
        compiled=compiled,
        stations=base.region.config.stations,
        fleet=service.fleet(replayed),
        calls=service.calls(replayed),
        history=service.history,
    )
    on_step()
    with pool_or(pool, workers) as running:
        fit = ModelFitter(service, draft, replayed, running, on_step).fit()
        # The roster is a week long, so a shorter test takes its other days from before the split.
        on_duty = whole.calls.unix_s >= min(split_s, whole.calls.unix_s[-1] - WEEK_S + DAY_S / 10)
        rostered = whole.take_calls(on_duty)
        draft = replace(fit.draft, fleet=service.fleet(rostered), calls=service.calls(later))
        record = _fit_record(Path(log), service, fit, draft)
        city = draft.with_keys(calibration=record).city()
        on_step()
        tests = _validate(city, draft, earlier, later, len(fit.models), running)
    on_step()
    record["verdict"], record["error"] = tests[0].verdict, round(tests[0].error_and_distance[0], 6)
    record["tested_calls"] = tests[0].tested_calls
    record["mean_response_s"] = round(tests[0].mean_s, 1)
    assumed, warnings = station_assumptions(base, off_map, rostered, draft.fleet)
    if not keep_fleet:
        known_homes = service.known_homes(rostered, has_fleet_file=bool(settings.fleet.file))
        assumed += unit_assumptions(rostered, draft.fleet, known_homes)
    record["assumed"] = assumed + record["assumed"]
    record["warnings"] = warnings + idleness_warnings(tests[0].busy_share)
    # So `simulate` repeats the replay that is nearest to the validated mean.
    calls = draft.keys["calls"] | {"seed": settings.calls.seed + tests[0].typical_run}
    return Calibration(
        draft=draft.with_keys(calibration=record, calls=calls),
        fit=fit,
        tests=tests,
        split_s=split_s,
        import_report=report,
        inputs=(Path(log), *filter(None, [options.responses]), *source.files()),
        scenario_notes=tuple(it for it in base.notes if not it.startswith("Assumed")),
    )


def _moment_s(split: str | datetime, zone: ZoneInfo) -> float:
    try:
        moment = datetime.fromisoformat(str(split).strip())
        return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()
    except (ValueError, OverflowError):
        raise InputError(
            f"Write --split as a date or a time, such as 2024-04-14 or 2024-04-14T08:00, not "
            f"{quoted(split)}."
        ) from None


def _middle_s(calls: CallLog) -> float:
    """The log's middle in time, or its median call if a stray date would make that uneven."""
    middle_s = float(calls.unix_s[0] + calls.unix_s[-1]) / 2
    is_even = 0.25 < (calls.unix_s < middle_s).mean() < 0.75
    return middle_s if is_even else float(np.median(calls.unix_s))


def _check_parts(log: ResponseLog, is_earlier: np.ndarray, city: City, split_s: float) -> None:
    before, after = (len(known(log.response_s[it])) for it in (is_earlier, ~is_earlier))
    if before < FEWEST_DRIVES or after < FEWEST_JUDGED:
        timetable = city.region.timetable
        first, last = (
            f"{timetable.local_time(unix_s - timetable.origin_unix_s):%Y-%m-%d %H:%M}"
            for unix_s in log.calls.unix_s[[0, -1]].tolist()
        )
        raise InputError(
            f"A fit needs at least {FEWEST_DRIVES} calls with a response before the split, and "
            f"{FEWEST_JUDGED} after it. The log runs from {first} to {last}, and has "
            f"{counted(before, 'such call')} before and {after:,} after."
        )


def _shares_names(log: ResponseLog) -> bool:
    idle_s = known(idle_before_s(log))
    return bool(len(idle_s)) and bool((idle_s < -300).mean() > _MOST_OVERLAPS)


def _fit_record(log: Path, service: ServiceFit, fit: ModelFit, draft: ScenarioDraft) -> Keys:
    """The keys of [calibration], with placeholders for the result of the validation."""
    tested = {key: draft.keys[key] for key in ("service", "driving", "unit_types", "calls")}
    return {
        "log": log.name[:100],
        "verdict": "poor",
        "error": 0.0,
        "tested_calls": 0,
        "fitted": [*service.fitted, *fit.fitted],
        "assumed": [*service.assumed, *fit.assumed],
        "invented_stations": list(service.base.invented_stations),
        "checksums": checksums(parse_settings({k: v for k, v in tested.items() if v}, Path())),
        "alternatives": [model.changes(fit.models[0]) for model in fit.models[1:]],
    }


def _validate(
    city: City,
    draft: ScenarioDraft,
    earlier: ResponseLog,
    later: ResponseLog,
    models: int,
    pool: Pool,
) -> list[Validation]:
    """A validation for each model. The alternatives get a third as many replays."""
    seeds = list(range(min(-(-_TESTED_RESPONSES // len(known(later.response_s))), _MOST_REPLAYS)))
    tasks = [(0, own) for own in (seeds[: len(seeds) // 2], seeds[len(seeds) // 2 :]) if own]
    tasks += [(model, seeds[::3]) for model in range(1, models)]
    results = pool.map(Replayer(city, draft.calls, stages_of(later)), tasks, list[Outcome])
    runs: list[list[Outcome]] = [[] for _ in range(models)]
    for (model, _), outcomes in zip(tasks, results, strict=True):
        runs[model] += outcomes
    return [Validation(earlier, later, city, own) for own in runs]
