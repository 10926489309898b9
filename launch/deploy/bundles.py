"""A bundle: all that one process needs on its machine, and no other's secret."""

from __future__ import annotations

import secrets
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from ...runtime.addresses import GPSD_PORT, LOOPBACK, Endpoint
from ...runtime.files import replacing
from ...scenario.city import City
from ...scenario.kit import KIT_FILE, MAP_FILE, write_broker_kit, write_unit_kit
from ...wire.keys import SECRET_FILE, write_secret
from .folder import FleetFolder, slug_of
from .hosts import Host

GPSD = Endpoint(LOOPBACK, GPSD_PORT)
HTTP_TOKEN_FILE = "http.token"
CREW_TOKEN_FILE = "crew.token"

_INSTALL_FOLDER = "/opt/ambuswarm"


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
    """The broker comes first in `hosts`."""
    broker = hosts[0]
    write_broker_kit(fleet.bundle_of(broker.name), city)
    # Units' bundles link to this copy of the map, so a large fleet's folder stays small.
    city = replace(city, map_path=fleet.bundle_of(broker.name) / MAP_FILE)
    specs = {spec.id: spec for spec in city.fleet}
    crews: Counter[str] = Counter()
    for done, host in enumerate(hosts, 1):
        folder = fleet.bundle_of(host.name)
        settings = {"KIT": ".", "KEYS": ".", "BIND": _bind_of(host), "ADVERTISE": host.address}
        token = None
        if host.is_broker:
            settings |= {"HTTP": listeners.http, "TOKEN_FILE": HTTP_TOKEN_FILE}
            token = "--token-file", HTTP_TOKEN_FILE
        else:
            write_unit_kit(folder, city, specs[host.name], link_map=True)
            settings["BROKER"] = broker.address
        if host.is_real:
            crew = replace(listeners.crew, port=listeners.crew.port + crews[host.address.host])
            crews[host.address.host] += 1
            settings |= {"GPSD": GPSD, "CREW": crew, "CREW_TOKEN_FILE": CREW_TOKEN_FILE}
            token = "--crew-token-file", CREW_TOKEN_FILE
        _write_launchers(folder, host, settings, token)
        advance(done, len(hosts))


def _bind_of(host: Host) -> Endpoint:
    """Every interface, since an address behind NAT or on a VPN may not be the machine's yet."""
    if host.address.is_loopback:
        return host.address
    return Endpoint("::" if ":" in host.address.host else "0.0.0.0", host.address.port)


def _write_launchers(
    folder: Path, host: Host, settings: dict[str, object], token: tuple[str, str] | None
) -> None:
    """`token` is the flag that names the process's token file, and that file."""
    if token and not (folder / token[1]).exists():
        write_secret(folder / token[1], f"{secrets.token_urlsafe(24)}\n".encode())
    slug = slug_of(host.name)
    values = {
        "slug": slug,
        "command": "broker" if host.is_broker else "agent",
        "settings": settings,
        "token": token,
        "secret": SECRET_FILE,
        "root": _INSTALL_FOLDER,
    }
    write_text(folder / "settings.env", render("settings.env", **values))
    write_text(folder / "start.sh", render("start.sh", **values), mode=0o755)
    write_text(folder / f"ambuswarm-{slug}.service", render("unit.service", **values))
    # systemd runs it as another user, whatever the operator's umask is.
    folder.chmod(0o755)
    for name in (KIT_FILE, MAP_FILE):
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
        loader=FileSystemLoader(Path(__file__).parents[1] / "templates"),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
