"""An overlay network of Nebula's, on which machines behind NAT can dial each other.

Each broker's machine is a lighthouse, which tells where the others are, and a relay for those that
cannot reach each other directly.
"""

from __future__ import annotations

import shutil
from dataclasses import replace
from ipaddress import IPv4Network
from pathlib import Path

import yaml

from ...core.errors import InputError
from ...core.wording import quoted
from ...runtime.addresses import Endpoint
from .bundles import INSTALL_FOLDER, render, write_text
from .folder import BUNDLES, FleetFolder, slug_of
from .hosts import Host
from .overlay_keys import OVERLAY_FOLDER, PKI_FILES, OverlayKeys, has_overlay, machine_of

LIGHTHOUSE_PORT = 4242
SERVICE = "nebula-ambuswarm"

_CONFIG_FILE = "config.yml"
_REPORT_EVERY_S = 60  # to the lighthouses; Nebula's own default costs six times the data
_HEADING = "# `ambuswarm deploy` writes this file again each time. Put your own in local.yml.\n"


def write_overlay(
    fleet: FleetFolder, hosts: list[Host], network: IPv4Network | None, notes: list[str]
) -> list[Host]:
    """Returns the hosts with their addresses on the overlay."""
    keys = OverlayKeys(fleet, network)
    for host in hosts:
        ip = host.address.ip
        if host.is_broker and ip and (ip.is_loopback or ip in keys.network):
            raise InputError(
                f"Vehicles cannot find {quoted(host.name)} at {ip}. With --vpn, a broker's host is "
                f"its public address, outside the overlay's own {keys.network}."
            )
    hosts = [
        replace(host, overlay_ip=str(keys.address_of(machine_of(host.address)).ip))
        for host in hosts
    ]
    if not keys.has_authority:
        keys.make_authority()
    notes += keys.certify(host.name for host in hosts)
    for host in hosts:
        folder = fleet.bundle_of(host.name) / OVERLAY_FOLDER
        config = yaml.safe_dump(_config(host, hosts), sort_keys=False)
        write_text(folder / _CONFIG_FILE, _HEADING + config)
        write_text(folder / "start.sh", render("nebula.sh"), mode=0o755)
        installed = f"{INSTALL_FOLDER}/{BUNDLES}/{slug_of(host.name)}/{OVERLAY_FOLDER}"
        write_text(folder / f"{SERVICE}.service", render("nebula.service", folder=installed))
    keys.write_blocklist()
    if len({host.overlay_ip for host in hosts if host.is_broker}) == 1:
        notes.append(
            "There is only one lighthouse, and vehicles lose each other without it. "
            "Add a second broker on another machine."
        )
    return hosts


def remove_overlay(fleet: Path) -> None:
    """The operator's record stays, so that a blocked certificate is still blocked later."""
    for folder in fleet.glob(f"{BUNDLES}/*/{OVERLAY_FOLDER}"):
        shutil.rmtree(folder)


def follow_allow_list(fleet: FleetFolder) -> list[str]:
    """Block the certificates of keys that have gone, and replace those that are still needed.

    Returns notes for the operator.
    """
    if not has_overlay(fleet.path):
        return []
    keys = OverlayKeys(fleet)
    if not keys.has_authority:
        raise InputError(
            f"The allow-list has changed, but {fleet.operator.folder / OVERLAY_FOLDER} is "
            "incomplete, so the overlay's certificates have not. Run `ambuswarm keys push`. Then "
            "restore that folder, or do without it, and run `ambuswarm deploy` again."
        )
    blocklist = keys.write_blocklist()
    deployed = (n for n in fleet.members() if (fleet.bundle_of(n) / OVERLAY_FOLDER).is_dir())
    return [
        *keys.certify(deployed),
        f"The overlay's revoked certificates are in {blocklist}. Copy it into {OVERLAY_FOLDER}/ in "
        f"the bundle on each broker's machine, and run `systemctl reload {SERVICE}` there.",
    ]


def _config(host: Host, hosts: list[Host]) -> dict[str, object]:
    public = {
        each.overlay_ip: [str(Endpoint(each.address.host, LIGHTHOUSE_PORT))]
        for each in hosts
        if each.is_broker
    }
    is_lighthouse = public.pop(host.overlay_ip, None) is not None
    lighthouses = [] if is_lighthouse else list(public)
    ports = [each.address.port for each in hosts if each.overlay_ip == host.overlay_ip]
    return {
        "pki": PKI_FILES | {"disconnect_invalid": True},
        "static_host_map": public,
        "lighthouse": {
            "am_lighthouse": is_lighthouse,
            "hosts": lighthouses,
            "interval": _REPORT_EVERY_S,
        },
        "relay": {"am_relay": is_lighthouse, "relays": lighthouses.copy()},
        "listen": {"host": "[::]", "port": LIGHTHOUSE_PORT if is_lighthouse else 0},
        # A vehicle keeps its own NAT open, and would pay for a lighthouse's packets too.
        "punchy": {"punch": not is_lighthouse, "respond": True},
        "tun": {"dev": "ambuswarm"},
        "firewall": {
            "outbound": [{"port": "any", "proto": "any", "host": "any"}],
            "inbound": [
                {"port": "any", "proto": "icmp", "host": "any"},
                *({"port": port, "proto": "tcp", "host": "any"} for port in ports),
            ],
        },
    }
