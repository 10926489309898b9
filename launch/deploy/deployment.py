"""Writing a fleet's folder, for the first time or again. Keys that exist are never replaced."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from ipaddress import IPv4Network
from pathlib import Path

from msgspec import structs

from ...core.errors import InputError
from ...core.region import Region
from ...core.wording import listed, quoted
from ...runtime.addresses import LOOPBACK
from ...scenario.city import City
from ...scenario.kit import is_kit, open_kit
from ...scenario.settings.rules import as_sized_before
from ...wire.keys import SECRET_FILE
from ...wire.messages import BROKER
from .bundles import Listeners, broker_urls, write_bundles, write_text
from .certificates import AUTHORITY_FILE, Authority, has_certificate, has_users_own, withdraw
from .containers import FILES, write_container_files
from .folder import BUNDLES, FleetFolder, share_tokens
from .hosts import Host, with_ports
from .monitoring import CONFIG_FILE, write_prometheus_files
from .overlay import remove_overlay, write_overlay
from .overlay_keys import has_overlay, require_tool
from .requirements import AGENT_REQUIREMENTS_FILE, agent_requirements

_COPY_ALL = "Copy every bundle to its machine again, and restart the fleet."


def deploy_fleet(
    city: City,
    hosts: list[Host],
    out: Path,
    *,
    listeners: Listeners,
    image: str,
    renew_demand: bool = False,
    tls: bool | None = None,
    overlay: bool | None = None,
    overlay_network: IPv4Network | None = None,
    advance: Callable[[float, float], None] = lambda done, total: None,
) -> tuple[list[Host], list[str]]:
    """Returns the hosts that have a bundle, and notes for the operator.

    `tls` says whether to issue certificates for HTTPS, and `overlay` whether to put the fleet on an
    overlay network. None leaves either as it was.
    """
    had_overlay = has_overlay(out)
    if overlay := had_overlay if overlay is None else overlay:
        require_tool()
    elif overlay_network:
        raise InputError("--vpn-network needs --vpn nebula.")
    fleet = _open(out)
    members, revoked = set(fleet.members()), set(fleet.revoked())
    if all(host.name in revoked for host in hosts if host.is_broker):
        raise InputError("The broker's key was revoked. Give it one with `ambuswarm keys add`.")
    notes = _note_departures(fleet, hosts)
    hosts = with_ports(hosts, fleet.roster().addresses)
    hosts = [host for host in hosts if host.name not in revoked]
    own = {host.name for host in hosts if has_users_own(fleet.bundle_of(host.name))}
    brokers = [host.name for host in hosts if host.is_broker]
    if deployed := next(filter(is_kit, map(fleet.bundle_of, [*brokers, BROKER])), None):
        city = _agree_with_deployed(city, deployed, renew_demand, notes)
    if members and not members.issuperset(brokers):
        notes.append(
            "There is a new broker. Copy every bundle to its machine again, and restart the "
            "processes one at a time, the brokers first."
        )
    if new := [host.name for host in hosts if host.name not in members]:
        fleet.add_keys(new)
        if members:
            notes.append(
                f"New keys: {listed(map(quoted, new))}. Tell the fleet with `ambuswarm keys push`."
            )
    fleet.record({host.name: str(host.address) for host in hosts})
    hosts = _with_certificates(fleet, hosts, own, tls, notes)
    if overlay:
        hosts = write_overlay(fleet, hosts, overlay_network, notes)
    else:
        remove_overlay(out)
    if deployed and overlay != had_overlay:
        notes.append(f"Every process has a new address. {_COPY_ALL}")
    write_bundles(fleet, city, hosts, listeners, advance)
    fleet.refresh_lists()
    share_tokens(out)
    write_prometheus_files(fleet, broker_urls(hosts, listeners.http))
    write_container_files(out, hosts, image)
    write_text(out / AGENT_REQUIREMENTS_FILE, agent_requirements())
    if bare := [h.name for h in hosts if not (fleet.bundle_of(h.name) / SECRET_FILE).exists()]:
        notes.append(
            f"These bundles lack their {SECRET_FILE}: {listed(map(quoted, bare))}. Keep the one on "
            "the machine, or make another with `ambuswarm keys add`."
        )
    return hosts, notes


def _open(out: Path) -> FleetFolder:
    if FleetFolder.exists_at(out):
        return FleetFolder(out)
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file; give --out a folder.")
    for name in (*FILES, AGENT_REQUIREMENTS_FILE, AUTHORITY_FILE, CONFIG_FILE, BUNDLES):
        if (out / name).exists():
            raise InputError(
                f"{out} has a {name} but no operator/operator.key. Restore that key if this is a "
                "fleet's folder (or see `ambuswarm keys rotate --lost`), or else give --out an "
                "empty one."
            )
    return FleetFolder.create(out)


def _with_certificates(
    fleet: FleetFolder, hosts: list[Host], own: set[str], tls: bool | None, notes: list[str]
) -> list[Host]:
    """`own` names those whose certificate the user has put in the bundle, which is left alone."""
    published = fleet.path / AUTHORITY_FILE
    authority = Authority(fleet) if tls or (tls is None and published.exists()) else None
    if authority:
        authority.publish_in(fleet.path)
    else:
        published.unlink(missing_ok=True)
    renewed, served = [], []
    for host in hosts:
        bundle, serves = fleet.bundle_of(host.name), host.is_broker or host.is_real
        if host.name not in own:
            if authority and serves:
                renewed += [host.name] * authority.certify(bundle, _names_of(host))
            elif has_certificate(bundle):
                withdraw(bundle)
        served.append(replace(host, has_tls=serves and has_certificate(bundle)))
    if renewed:
        notes.append(f"Renewed certificates: {listed(map(quoted, renewed))}. Install them.")
    return served


def _names_of(host: Host) -> list[str]:
    """The names in a certificate. Loopback is for tunnels, and a broker's name for containers."""
    names = host.web_host, host.address.host, "localhost", LOOPBACK, "::1"
    return [*filter(None, names), *([host.name] if host.is_broker else [])]


def _note_departures(fleet: FleetFolder, hosts: list[Host]) -> list[str]:
    names, notes = {host.name for host in hosts}, []
    if revoked := [name for name in fleet.revoked() if name in names]:
        notes.append(
            f"Revoked, and so left out: {listed(map(quoted, revoked))}. "
            "`ambuswarm keys add` lets a unit back in."
        )
    if absent := [name for name in fleet.members() if name not in names]:
        notes.append(
            f"Not in the hosts file, but still allowed in: {listed(map(quoted, absent))}. "
            "`ambuswarm keys revoke` shuts a unit out."
        )
    return notes


def _agree_with_deployed(city: City, broker_bundle: Path, renew: bool, notes: list[str]) -> City:
    """All units must weigh the same demand points, though their number follows the fleet's size.

    So a change of size keeps the old points, and running units need no new bundle.
    """
    deployed = open_kit(broker_bundle).region
    graph = city.region.graph
    names = {"name": deployed.config.name, "shortlist": deployed.config.shortlist}
    config = structs.replace(city.region.config, **names)
    if deployed.graph.content_hash != graph.content_hash:
        notes.append(f"The map has changed. {_COPY_ALL}")
    elif config != deployed.config:
        kept = as_sized_before(city.region.config, city.fleet, deployed.config)
        if renew or structs.replace(kept, **names) != deployed.config:
            notes.append(f"The scenario's places, demand or rules have changed. {_COPY_ALL}")
        else:
            notes.append(
                "Kept the demand points that the fleet already has. To take the scenario's "
                "present ones, use --renew-demand, and copy every bundle again."
            )
            return replace(city, region=Region(graph, kept))
    return city
