"""`simulate`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Annotated

import typer

from ...core.errors import InputError
from ...study.simulation.faults import Faults
from .fault_flags import BrokersOption, with_fault_flags
from .flags import option
from .summary import print_summary
from .terminal import ScenarioArgument, console, print_notes, progress, read_city

_POLICY_HELP = (
    "swarm, nearest or another that `compare --list` shows; DISPATCH+POSITIONING; "
    "your own, as FILE.py:NAME; or the agents with your rule, as swarm+FILE.py:NAME."
)


@with_fault_flags
def simulate(
    *,
    out: Annotated[Path, option("DIR", "The folder for the results.")],
    scenario: ScenarioArgument = None,
    policy: Annotated[str, option("NAME", _POLICY_HELP)] = "swarm",
    calls: Annotated[int | None, option("N", "Serve only the first N calls.", min=1)] = None,
    seed: Annotated[
        int | None, option("S", "Seeds the network, faults and generated calls.", min=0)
    ] = None,
    generate: Annotated[
        bool, typer.Option("--generate", help="Draw calls from the demand, not the call file.")
    ] = False,
    brokers: BrokersOption = 1,
    faults: Faults,
    log: Annotated[
        Path | None,
        option("FILE", "Also write a service's log of it, for calibrate.", "--write-log"),
    ] = None,
    feed: Annotated[
        Path | None,
        option("FILE", "Also write a service's feed of it, for shadow.", "--write-feed"),
    ] = None,
    trace: Annotated[
        bool, typer.Option("--trace", help="Also keep the swarm's steps, bids and messages.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")] = False,
) -> None:
    """Run the swarm, or a centralised policy, on a virtual clock."""
    from dataclasses import asdict, replace

    from ...records.folder import claim_folder, write_run
    from ...scenario.basis import baseline_check, rests_on
    from ...study.policies.registry import CURRENT, checked_policy
    from ...study.simulation import run

    chosen = checked_policy(policy)
    city = read_city(scenario)
    if log:  # the readers of logs take a while to import
        from ...study.calibration.run_log import is_run_log, write_run_log

        if log.exists() and not is_run_log(log):
            raise InputError(f"{log} is not a simulated log, and would be lost. Name another file.")
    if feed:
        from ...shadow.sample import check_feed_path, write_feed

        check_feed_path(feed)
    claim_folder(out)
    if generate and city.call_seed is None:
        city, seed = replace(city, call_seed=0), seed or 0
    if calls and city.call_seed is None and calls > len(city.calls):
        print_notes([f"The call file has {len(city.calls):,} calls. For more, add --generate."])
    with progress("Simulating") as advance:
        record = run.simulate(
            city,
            policy=chosen,
            calls=calls,
            seed=seed,
            faults=faults,
            brokers=brokers,
            trace=trace,
            on_progress=advance,
        )
    with progress("Writing the results"):
        settings = {
            "command": "simulate",
            "seed": seed,
            "brokers": brokers,
            "faults": asdict(faults),
        }
        summary = write_run(
            out, record, city.region, fleet=city.fleet, map_path=city.map_path, settings=settings
        )
        if log:
            write_run_log(log, record, city.region, city.fleet)
        if feed:
            write_feed(feed, record, city.region, city.fleet)
    if as_json:
        print(json.dumps(summary, indent=2))
    else:
        print_summary(summary, city.region.config.name)
        if policy == CURRENT and (check := baseline_check(city, summary["mean_response_s"])):
            console.print(check[0], soft_wrap=False)
        console.print(rests_on(city), soft_wrap=False)
        console.print(f"The results are in {out}.")


def register(app: typer.Typer) -> None:
    app.command()(simulate)
