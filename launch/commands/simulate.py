"""`simulate`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Annotated

import typer

from ...core.errors import InputError
from .summary import print_summary
from .terminal import ScenarioArgument, console, print_notes, progress

_POLICY_HELP = (
    "swarm, nearest or another that `compare --list` shows; DISPATCH+POSITIONING; "
    "your own, as FILE.py:NAME; or the agents with your rule, as swarm+FILE.py:NAME."
)


def simulate(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")],
    scenario: ScenarioArgument = None,
    policy: Annotated[str, typer.Option(metavar="NAME", help=_POLICY_HELP)] = "swarm",
    calls: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Serve only the first N calls.")
    ] = None,
    seed: Annotated[
        int | None,
        typer.Option(metavar="S", min=0, help="Seeds the network, faults and generated calls."),
    ] = None,
    generate: Annotated[
        bool, typer.Option("--generate", help="Draw calls from the demand, not the call file.")
    ] = False,
    brokers: Annotated[
        int, typer.Option(metavar="N", min=1, help="How many brokers the swarm has.")
    ] = 1,
    loss: Annotated[
        float, typer.Option(metavar="P", help="The share of messages lost, up to 0.5.")
    ] = 0,
    delay_ms: Annotated[
        float, typer.Option(metavar="MS", help="A message's mean extra delay, up to 5,000.")
    ] = 0,
    duplicates: Annotated[
        float, typer.Option(metavar="P", help="The share of messages that arrive twice.")
    ] = 0,
    crashes_per_day: Annotated[
        float, typer.Option(metavar="N", help="The fleet's agent crashes a day, up to 1,000.")
    ] = 0,
    broker_crashes_per_day: Annotated[
        float, typer.Option(metavar="N", help="Broker crashes a day, up to 1,000.")
    ] = 0,
    partitions_per_day: Annotated[
        float, typer.Option(metavar="N", help="Splits of the network a day, up to 1,000.")
    ] = 0,
    clock_skew_s: Annotated[
        float, typer.Option(metavar="S", help="The most that an agent's clock is off, up to 600.")
    ] = 0,
    link_cuts_per_day: Annotated[
        float,
        typer.Option(metavar="N", help="Cuts of some of one process's links, up to 1,000 a day."),
    ] = 0,
    dropouts_per_hour: Annotated[
        float,
        typer.Option(
            metavar="N", help="Each unit loses all its links for 20 to 60 s, N times an hour."
        ),
    ] = 0,
    loss_bursts_per_day: Annotated[
        float, typer.Option(metavar="N", help="Bursts of loss at one process, up to 1,000 a day.")
    ] = 0,
    stalls_per_day: Annotated[
        float, typer.Option(metavar="N", help="Stalls of one process, up to 1,000 a day.")
    ] = 0,
    clock_steps_per_day: Annotated[
        float, typer.Option(metavar="N", help="Steps of an agent's clock, up to 1,000 a day.")
    ] = 0,
    disk_faults_per_day: Annotated[
        float, typer.Option(metavar="N", help="Full disks and lost records, up to 1,000 a day.")
    ] = 0,
    log: Annotated[
        Path | None,
        typer.Option(
            "--write-log", metavar="FILE", help="Also write a service's log of it, for calibrate."
        ),
    ] = None,
    feed: Annotated[
        Path | None,
        typer.Option(
            "--write-feed", metavar="FILE", help="Also write a service's feed of it, for shadow."
        ),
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
    from ...study.cities import open_city
    from ...study.policies.registry import CURRENT, checked_policy
    from ...study.simulation import run
    from ...study.simulation.faults import Faults

    faults = Faults(
        loss=loss,
        delay_ms=delay_ms,
        duplicates=duplicates,
        crashes_per_day=crashes_per_day,
        broker_crashes_per_day=broker_crashes_per_day,
        partitions_per_day=partitions_per_day,
        clock_skew_s=clock_skew_s,
        dropouts_per_hour=dropouts_per_hour,
        link_cuts_per_day=link_cuts_per_day,
        loss_bursts_per_day=loss_bursts_per_day,
        stalls_per_day=stalls_per_day,
        clock_steps_per_day=clock_steps_per_day,
        disk_faults_per_day=disk_faults_per_day,
    )
    chosen = checked_policy(policy)
    with progress("Reading the scenario"):
        city = open_city(scenario)
    print_notes(city.notes)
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
        print_summary(summary, city.region.briefing.name)
        if policy == CURRENT and (check := baseline_check(city, summary["mean_response_s"])):
            console.print(check[0], soft_wrap=False)
        console.print(rests_on(city), soft_wrap=False)
        console.print(f"The results are in {out}.")


def register(app: typer.Typer) -> None:
    app.command()(simulate)
