"""A bundle holds all that one process needs on its machine, and no other process's secret."""

from __future__ import annotations

import secrets
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from ...console.tokens import TOKENS_FILE
from ...runtime.addresses import GPSD_PORT, LOOPBACK, Endpoint
from ...runtime.files import replacing
from ...scenario.city import City
from ...scenario.kit import KIT_FILES, MAP_FILE, write_broker_kit, write_unit_kit
from ...wire.keys import SECRET_FILE, write_secret
from ...wire.messages import BROKER
from .certificates import CERTIFICATE_FILE, KEY_FILE
from .folder import HTTP_TOKEN_FILE, SETTINGS_FILE, FleetFolder, slug_of
from .hosts import Host

GPSD = Endpoint(LOOPBACK, GPSD_PORT)
CREW_TOKEN_FILE = "crew.token"
TLS_FILES = {"TLS_CERT": CERTIFICATE_FILE, "TLS_KEY": KEY_FILE}

TEMPLATES = Path(__file__).parents[1] / "templates"
INSTALL_FOLDER = "/opt/ambuswarm"


@dataclass(frozen=True)
class Listeners:
    """Where the two kinds of HTTP server listen."""

    http: Endpoint
    crew: Endpoint


def write_bundles(
    fleet: FleetFolder,
    city: City,
    hosts: list[Host],
    listeners: Listeners,
    advance: Callable[[float, float], None],
) -> None:
    """The brokers come first in `hosts`."""
    broker = hosts[0]
    write_broker_kit(fleet.bundle_of(broker.name), city)
    # Units' bundles link to this copy of the map, so a large fleet's folder stays small.
    city = replace(city, map_path=fleet.bundle_of(broker.name) / MAP_FILE)
    specs = {spec.id: spec for spec in city.fleet}
    brokers = {host.name: host.fleet_address for host in hosts if host.is_broker}
    api_token = _token_in(fleet.bundle_of(broker.name) / HTTP_TOKEN_FILE)  # so any can be asked
    taken: set[tuple[str, int]] = set()
    urls = broker_urls(hosts, listeners.http)
    for done, host in enumerate(hosts, 1):
        folder = fleet.bundle_of(host.name)
        settings: dict[str, object] = {"KIT": ".", "KEYS": "."}
        settings |= {"BIND": _bind_of(host), "ADVERTISE": host.fleet_address}
        secret_files: dict[str, str] = {}  # by the name of the setting
        if host.is_broker:
            if host is not broker:
                write_broker_kit(folder, city, link_map=True)
            write_secret(folder / HTTP_TOKEN_FILE, api_token)
            settings |= {"HTTP": _next_on(host, listeners.http, taken), "TOKENS": TOKENS_FILE}
            settings |= peer_settings(host.name, brokers, urls)
            secret_files["TOKEN_FILE"] = HTTP_TOKEN_FILE
        else:
            write_unit_kit(folder, city, specs[host.name], link_map=True)
            settings["BROKER"] = broker_list(brokers)
        if host.is_real:
            write_secret(folder / CREW_TOKEN_FILE, _token_in(folder / CREW_TOKEN_FILE))
            crew = _next_on(host, listeners.crew, taken)
            settings |= {"GPSD": GPSD, "CREW": crew}
            secret_files["CREW_TOKEN_FILE"] = CREW_TOKEN_FILE
        if host.has_tls:
            secret_files |= TLS_FILES
        _write_launchers(folder, host, settings | secret_files, secret_files)
        advance(done, len(hosts))


def broker_list(brokers: Mapping[str, object]) -> str:
    """Addresses by name, as --broker and --peer take them."""
    return ",".join(f"{at}" if name == BROKER else f"{name}={at}" for name, at in brokers.items())


def broker_urls(hosts: list[Host], http: Endpoint) -> dict[str, str]:
    """Where a browser finds each broker. Those on loopback are tunnelled to successive ports."""
    urls: dict[str, str] = {}
    taken: set[tuple[str, int]] = set()
    for index, host in enumerate(host for host in hosts if host.is_broker and http.port):
        at = Endpoint(host.web_host or host.address.host, _next_on(host, http, taken).port)
        if http.is_loopback:
            at = replace(http, port=http.port + index)
        urls[host.name] = f"{'https' if host.has_tls else 'http'}://{at}"
    return urls


def peer_settings(name: str, brokers: Mapping[str, object], urls: dict[str, str]) -> dict[str, str]:
    peers = {peer: address for peer, address in brokers.items() if peer != name}
    if not peers:
        return {}
    pages = ",".join(f"{peer}={urls[peer]}" for peer in peers if peer in urls)
    return {"NAME": name, "PEER": broker_list(peers), "PEER_URL": pages}


def _token_in(file: Path) -> bytes:
    return file.read_bytes() if file.exists() else f"{secrets.token_urlsafe(24)}\n".encode()


def _next_on(host: Host, first: Endpoint, taken: set[tuple[str, int]]) -> Endpoint:
    """The next free address for an HTTP server. Those on one machine take successive ports."""
    port = first.port
    while port and (host.address.host, port) in taken:
        port += 1
    taken.add((host.address.host, port))
    return replace(first, port=port)


def _bind_of(host: Host) -> Endpoint:
    """Every interface, since an address behind NAT or on a VPN may not be the machine's yet."""
    address = host.fleet_address
    if address.is_loopback:
        return address
    return Endpoint("::" if ":" in address.host else "0.0.0.0", address.port)


def _write_launchers(
    folder: Path, host: Host, settings: dict[str, object], secret_files: dict[str, str]
) -> None:
    """systemd hands over a copy of each secret file, which a flag then names."""
    slug = slug_of(host.name)
    values = {
        "slug": slug,
        "command": "broker" if host.is_broker else "agent",
        "settings": settings,
        "secret_files": {
            f"--{n.lower().replace('_', '-')}": file for n, file in secret_files.items()
        },
        "secret": SECRET_FILE,
        "root": INSTALL_FOLDER,
    }
    write_text(folder / SETTINGS_FILE, render("settings.env", **values))
    write_text(folder / "start.sh", render("start.sh", **values), mode=0o755)
    write_text(folder / f"ambuswarm-{slug}.service", render("unit.service", **values))
    # systemd runs it as another user, whatever the operator's umask is.
    folder.chmod(0o755)
    for name in KIT_FILES:
        (folder / name).chmod(0o644)


def render(template: str, **values: object) -> str:
    return _templates().get_template(f"{template}.jinja").render(values)


def write_text(path: Path, text: str, *, mode: int = 0o644) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")
        draft.chmod(mode)


@cache
def _templates() -> Environment:
    return Environment(
        loader=FileSystemLoader(TEMPLATES),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
