"""`calls report`."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from ...scenario.tables.options import TableOptions
from . import table_flags
from .flags import option
from .terminal import console, print_notes, progress


@table_flags.with_log_flags
def report_log(
    log: table_flags.LogArgument,
    out: Annotated[Path, option("DIR", "The folder for the report and its tables.")],
    scenario: Annotated[
        Path | None, option("FILE", "Use this scenario's time zone, targets and map.")
    ] = None,
    districts: Annotated[
        Path | None, option("FILE", "A GIS file of districts to report on.")
    ] = None,
    district_column: Annotated[
        str | None, option("NAME", "The column that names those districts.")
    ] = None,
    district_layer: Annotated[
        str | None, option("NAME", "Their layer, if the file has several.")
    ] = None,
    district_crs: Annotated[
        str | None, option("CODE", "Their coordinate system, if they state none.")
    ] = None,
    *,
    options: TableOptions,
) -> None:
    """Show what a log holds: calls, responses, busy hours, and faults in the data."""
    from ...core.errors import InputError
    from ...core.rules import Service
    from ...scenario.inputs.read_responses import read_response_log
    from ...scenario.inputs.reading import READING_NAME, write_reading
    from ...scenario.tables.coordinates import RoadSnapper
    from ...scenario.tables.local_time import find_zone
    from ...study.comparison.districts import read_districts
    from ...study.log_report.figures import LogFigures
    from ...study.log_report.report import FILES, LogReport
    from ...study.reporting.folder import REPORT, ReportFolder

    folder = ReportFolder(out, "calls report", FILES, filter(None, [log, options.responses]))
    areas = compiled = snapper = zone = None
    targets_s = Service().target_s
    if districts:
        try:
            areas = read_districts(
                districts, column=district_column, layer=district_layer, crs=district_crs
            )
        except InputError as error:  # it names the flags of `compare`
            message = str(error).replace("--layer", "--district-layer")
            raise InputError(message.replace("--crs", "--district-crs")) from None
        print_notes(areas.notes)
    elif district_column or district_layer or district_crs:
        raise InputError(
            "The --district flags need --districts. For a column of the log, give --column "
            "district=NAME."
        )
    if scenario:
        from ...scenario.load import open_scenario

        settings, compiled = open_scenario(scenario)
        snapper = RoadSnapper(compiled.graph, settings.map.max_snap_m)
        zone, targets_s = find_zone(settings.timezone), settings.service.target_s
    with progress(f"Reading {log.name}") as advance:
        options = replace(options, advance=advance)
        rows, reading = read_response_log(
            log, snapper=snapper, zone=zone, options=options, refuse=False, keep_kinds=True
        )
    with progress("Writing the report"):
        result = LogReport(LogFigures(rows, targets_s, areas), reading, out, scenario, compiled)
        if areas and "district" not in result.figures.by:
            raise InputError(f"None of the districts of {districts} holds a call of {log}.")
        result.write(folder)
    saved = write_reading(out / READING_NAME, {"log": reading})
    print_notes([*reading.shown(), *reading.sentences(with_columns=False), saved])
    for sentence in result.answer:
        console.print(sentence, soft_wrap=False)
    if result.command:
        console.print(f"To fit a model to it: {result.command}")
    console.print(f"The report is {out / REPORT}.")
