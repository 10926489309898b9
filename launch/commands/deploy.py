"""`deploy`."""

from __future__ import annotations

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from ...runtime.addresses import CREW_PORT, HTTP_PORT, LOOPBACK, Endpoint
from .flags import option
from .terminal import ScenarioArgument, console, print_notes, print_table, progress


class Vpn(StrEnum):
    NEBULA = "nebula"
    NONE = "none"


def deploy(
    scenario: ScenarioArgument = None,
    *,
    hosts: Annotated[
        Path,
        option(
            "FILE",
            "A table with the columns name and host: a row for each unit, and one named "
            "broker. More brokers are broker-2 and so on. It may also have port, vehicle "
            "(real or simulated), and web_host (its name for browsers).",
        ),
    ],
    out: Annotated[Path, option("DIR", "The folder to write. Keys already in it are kept.")],
    http: Annotated[
        str, option("HOST:PORT", "Where each broker serves HTTP.")
    ] = f"{LOOPBACK}:{HTTP_PORT}",
    crew: Annotated[
        str, option("HOST:PORT", "Where a real vehicle serves its crew.")
    ] = f"{LOOPBACK}:{CREW_PORT}",
    tls: Annotated[
        bool | None,
        typer.Option(
            "--tls/--no-tls",
            help="Serve HTTPS, with certificates of the fleet's own. Default: as before, or not.",
        ),
    ] = None,
    vpn: Annotated[
        Vpn | None,
        typer.Option(
            help="Add an overlay network, for vehicles behind NAT. Only the brokers' hosts then "
            "need be reachable. Default: as before, or none."
        ),
    ] = None,
    vpn_network: Annotated[
        str | None, option("CIDR", "The overlay's addresses. Default: as before, or 172.29.0.0/16.")
    ] = None,
    image: Annotated[
        str, option("NAME", "The image that Compose and Kubernetes run.")
    ] = "ambuswarm:local",
    renew_demand: Annotated[
        bool,
        typer.Option("--renew-demand", help="Replace the demand points of an earlier deployment."),
    ] = False,
) -> None:
    """Write keys and a bundle for each process, and files for containers."""
    from ...study.cities import open_city
    from ..deploy.bundles import Listeners
    from ..deploy.certificates import AUTHORITY_FILE
    from ..deploy.deployment import deploy_fleet
    from ..deploy.folder import BUNDLES, slug_of
    from ..deploy.hosts import read_hosts
    from ..deploy.overlay import LIGHTHOUSE_PORT
    from ..deploy.overlay_keys import OVERLAY_FOLDER, parse_network

    listeners = Listeners(
        Endpoint.parse(http, default_port=HTTP_PORT), Endpoint.parse(crew, default_port=CREW_PORT)
    )
    overlay_network = None if vpn_network is None else parse_network(vpn_network)
    city = open_city(scenario)
    print_notes(city.notes)
    rows = read_hosts(hosts, [unit.id for unit in city.fleet])
    with progress("Writing bundles") as advance:
        rows, notes = deploy_fleet(
            city,
            rows,
            out,
            listeners=listeners,
            image=image,
            renew_demand=renew_demand,
            tls=tls,
            overlay=None if vpn is None else vpn is Vpn.NEBULA,
            overlay_network=overlay_network,
            advance=advance,
        )
    print_table(
        ["Name", "Address", "Vehicle", "Bundle"],
        (
            [
                row.name,
                row.fleet_address,
                "" if row.is_broker else "real" if row.is_real else "simulated",
                f"{BUNDLES}/{slug_of(row.name)}",
            ]
            for row in rows
        ),
    )
    print_notes(notes)
    if (out / AUTHORITY_FILE).exists():
        console.print(f"Have browsers and phones trust {out / AUTHORITY_FILE}.")
    if rows[0].overlay_ip:
        console.print(
            f"On each machine, also run the start.sh or the service in a bundle's {OVERLAY_FOLDER} "
            f"folder. Open UDP port {LIGHTHOUSE_PORT} on the brokers' machines."
        )
    console.print(
        f"Wrote {out}. Copy each bundle to its machine and run its start.sh or its service.\n"
        f"Keep {out / 'operator'} to yourself, and back it up: it admits and revokes units."
    )


def register(app: typer.Typer) -> None:
    app.command()(deploy)
