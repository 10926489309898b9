"""`bench stations`."""

from __future__ import annotations

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from ....runtime.files import replacing
from ..flags import option
from ..terminal import ScenarioArgument, console, print_notes, print_table, progress


def stations(
    out: Annotated[Path, option("DIR", "The folder for stations.json.")],
    scenario: ScenarioArgument = None,
    count: Annotated[int, option("N", "Stations to open.", "--stations")] = 10,
    new_sites: Annotated[int, option("N", "Candidate sites besides the scenario's stations.")] = 87,
) -> None:
    """Time the multi-period station model, with five periods."""
    from ....maps import SAMPLE_SCENARIO
    from ....study.bench.hardware import describe_hardware
    from ....study.bench.stations import CASES, bench_stations, with_five_periods

    results = []
    with replacing(out / "stations.json") as draft, progress("Choosing stations") as advance:
        city = with_five_periods(scenario or SAMPLE_SCENARIO)
        for done, result in enumerate(bench_stations(city, stations=count, new_sites=new_sites), 1):
            advance(done, len(CASES))
            if isinstance(result, str):
                print_notes([result])
            else:
                results.append(result)
        figures = {"hardware": describe_hardware(), "cases": list(map(asdict, results))}
        draft.write_text(json.dumps(figures, indent=2) + "\n")
    print_table(
        ["Case", "Sites", "Zones", "Periods", "Stations", "s", "Gap"],
        [
            (r.case, r.sites, r.zones, r.periods, r.stations, f"{r.seconds:.1f}", f"{r.gap:.2%}")
            for r in results
        ],
    )
    console.print(f"The results are in {out / 'stations.json'}.")
