"""The hosts file: where each broker and each unit will run."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

from ...core.errors import InputError
from ...core.wording import listed, quoted, suggestion
from ...runtime.addresses import BROKER_PORT, Endpoint
from ...scenario.tables.table import InputTable, TableOptions, open_table
from ...scenario.tables.values import is_missing, tidy_name
from ...wire.messages import BROKER, BROKER_NAMES, check_brokers

AGENT_PORT = 7701

_COLUMNS = {
    "name": ["name", "unit", "unitid", "callsign", "id"],
    "host": ["host", "hostname", "address", "ip", "ipaddress", "machine"],
    "port": ["port"],
    "vehicle": ["vehicle"],
    "web_host": ["webhost"],
}
_IS_REAL = {"real": True, "simulated": False}


@dataclass(frozen=True)
class Host:
    name: str
    address: Endpoint  # as in the hosts file
    is_real: bool = False  # a vehicle with a crew, not a simulated one
    is_broker: bool = False
    web_host: str | None = None  # by which browsers reach it, if not by its address
    has_tls: bool = False
    overlay_ip: str | None = None

    @property
    def fleet_address(self) -> Endpoint:
        """The address at which the other processes reach it."""
        return Endpoint(self.overlay_ip or self.address.host, self.address.port)


def read_hosts(path: Path, units: Sequence[str]) -> list[Host]:
    """The brokers, then each unit in the fleet's order. Port 0 is yet to be chosen."""
    check_brokers(1, units)
    # A fleet with one broker may have a unit that is named like a second.
    brokers = [name for name in BROKER_NAMES if name not in units]
    names = [*brokers, *units]
    known = {name.casefold(): name for name in names} | {name: name for name in names}
    hosts: dict[str, Host] = {}
    with open_table(path, _COLUMNS, TableOptions()) as table:
        columns = _find_columns(table, known)
        for line, cells in table.rows():
            row = {role: tidy_name(cells[index]) for role, index in columns.items()}
            try:
                host = _read_row(row, known, brokers)
                if host.name in hosts:
                    raise InputError(f"{quoted(host.name)} is listed twice.")
            except InputError as error:
                raise InputError(f"{path}, line {line}: {error}") from None
            hosts[host.name] = host
    table.report.refuse_skips()
    if missing := [name for name in (BROKER, *units) if name not in hosts]:
        raise InputError(
            f"{path} has no row for {listed(map(quoted, missing))}. The broker and each unit of "
            "the fleet need one; several may share a machine."
        )
    _check_addresses(path, list(hosts.values()))
    return [hosts[name] for name in names if name in hosts]


def _find_columns(table: InputTable, known: dict[str, str]) -> dict[str, int]:
    columns = {role: index for role in _COLUMNS if (index := table.find(role)) is not None}
    if not columns and len(table.header) == 2:
        if table.header[0].casefold() in known:
            table.take_header_as_row()
        if not table.has_header:
            return {"name": 0, "host": 1}
    if "name" not in columns or "host" not in columns:
        raise table.lacks("each process and its machine", "Call them name and host.")
    return columns


def _read_row(row: dict[str, str], known: dict[str, str], brokers: list[str]) -> Host:
    name = known.get(row["name"]) or known.get(row["name"].casefold())
    if name is None and row["name"].casefold().startswith(BROKER):
        raise InputError(
            f"brokers are named {BROKER}, {BROKER_NAMES[1]} and so on up to {BROKER_NAMES[-1]}, "
            f"not {quoted(row['name'])}."
        )
    if name is None:
        hint = suggestion(row["name"], [it for it in known.values() if it not in brokers[1:]])
        raise InputError(f"the scenario has no unit {quoted(row['name'])}. {hint}")
    vehicle = "simulated" if is_missing(row.get("vehicle", "")) else row["vehicle"].lower()
    if vehicle not in _IS_REAL:
        raise InputError(f"a vehicle is real or simulated, not {quoted(row['vehicle'])}.")
    if name in brokers and _IS_REAL[vehicle]:
        raise InputError("the broker has no vehicle. Leave that cell empty.")
    address = _read_address(name, row["host"], row.get("port", ""))
    web_host = _read_web_host(name, row.get("web_host", ""))
    return Host(name, address, _IS_REAL[vehicle], name in brokers, web_host)


def _read_web_host(name: str, text: str) -> str | None:
    if is_missing(text):
        return None
    address = _read_address(name, text, "")
    if address.port:
        raise InputError("a web_host has no port. Choose that with --http or --crew.")
    return address.host


def _read_address(name: str, host: str, port: str) -> Endpoint:
    if is_missing(host) or host.startswith(":") != host.startswith("::"):
        raise InputError(f"{quoted(name)} has no host.")
    is_bare_ipv6 = ":" in host and Endpoint(host, 0).ip
    address = Endpoint.parse(f"[{host}]" if is_bare_ipv6 else host, default_port=0)
    is_number = host.isdecimal() or address.host.replace(".", "").isdecimal()
    if address.is_wildcard or host.isdecimal() or (is_number and not address.ip):
        raise InputError(f"{quoted(host)} is not an address that other machines can dial.")
    if is_missing(port):
        return address
    port = port.removesuffix(".0")
    if not (port.isdecimal() and len(port) < 6 and 0 < int(port) < 2**16):
        raise InputError(f"a port is a number from 1 to 65535, not {quoted(port)}.")
    if address.port not in (0, int(port)):
        raise InputError(f"{quoted(name)} has two ports, {address.port} and {port}.")
    return replace(address, port=int(port))


def _check_addresses(path: Path, hosts: list[Host]) -> None:
    local = [host for host in hosts if host.address.is_loopback]
    if 0 < len(local) < len(hosts):
        raise InputError(
            f"{path}: other machines cannot reach {quoted(local[0].name)} at "
            f"{local[0].address.host}. Give the name or address that they know its machine by."
        )
    given = Counter(_socket_of(host.address) for host in hosts if host.address.port)
    for host in hosts:
        if given[_socket_of(host.address)] > 1:
            raise InputError(f"{path} gives {host.address} to more than one process.")


def with_ports(hosts: list[Host], earlier: Mapping[str, str | None]) -> list[Host]:
    """Processes that share a machine take successive ports, and keep those of `earlier`."""
    settled = {host.name: host.address for host in hosts if host.address.port}
    taken = set(map(_socket_of, settled.values()))

    def settle(host: Host, ports: Iterable[int]) -> None:
        choices = (Endpoint(host.address.host, port) for port in ports)
        address = next((choice for choice in choices if _socket_of(choice) not in taken), None)
        if address and host.name not in settled:
            settled[host.name] = address
            taken.add(_socket_of(address))

    for host in hosts:
        if (text := earlier.get(host.name)) and Endpoint.parse(text).host == host.address.host:
            settle(host, [Endpoint.parse(text).port])
    for host in hosts:
        settle(host, count(BROKER_PORT if host.is_broker else AGENT_PORT))
    return [replace(host, address=settled[host.name]) for host in hosts]


def _socket_of(address: Endpoint) -> tuple[str, int]:
    return address.host.lower().replace("localhost", "127.0.0.1"), address.port
