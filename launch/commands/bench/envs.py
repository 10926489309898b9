"""`bench envs`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Annotated

from ....core.errors import InputError
from ....runtime.files import replacing
from ..flags import option
from ..terminal import ScenarioArgument, console, print_table, progress


def envs(
    out: Annotated[Path, option("DIR", "The folder for envs.json.")],
    scenario: ScenarioArgument = None,
    calls: Annotated[int, option("N", "Calls in an episode.", min=1)] = 1000,
    episodes: Annotated[int, option("N", "Episodes to time.", min=1)] = 5,
) -> None:
    """Time the learning environments under a random policy."""
    from ....study.bench.hardware import describe_hardware
    from ....study.cities import open_city

    try:
        from ....study.bench.envs import bench_envs
    except ModuleNotFoundError as error:
        raise InputError(str(error)) from error
    with replacing(out / "envs.json") as draft, progress("Playing episodes"):
        speeds = list(bench_envs(open_city(scenario), calls, episodes))
        figures = {"hardware": describe_hardware(), "cases": [one._asdict() for one in speeds]}
        draft.write_text(json.dumps(figures, indent=2) + "\n")
    print_table(
        ["Environment", "Posts", "Set-up, CPU s", "Calls a CPU second"],
        [(s.name, s.posts, f"{s.set_up_s:.1f}", f"{s.calls_per_cpu_s:,.0f}") for s in speeds],
    )
    console.print(f"The results are in {out / 'envs.json'}.")
