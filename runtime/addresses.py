"""Network addresses, written as host:port."""

from __future__ import annotations

import re
import socket
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address, ip_address

from ..core.errors import InputError

BROKER_PORT = 7700
HTTP_PORT = 7780
CREW_PORT = 7781
HEALTH_PORT = 7782
GPSD_PORT = 2947
LOOPBACK = "127.0.0.1"

_ADDRESS = re.compile(
    r"(?:tcp://)?(?:\[(?P<ipv6>[0-9A-Fa-f:.]+)\]|(?P<host>\*|[A-Za-z0-9_.-]{0,253}))"
    r"(?::(?P<port>[0-9]{1,5}))?"
)


@dataclass(frozen=True, slots=True)
class Endpoint:
    host: str
    port: int  # 0 asks for any free one

    @classmethod
    def parse(cls, text: str, *, default_port: int | None = None) -> Endpoint:
        """A bare number is a port on loopback, and `*` is every interface."""
        text = text.strip()
        match = _ADDRESS.fullmatch(f":{text}" if text.isdecimal() else text) if text else None
        port = (int(match["port"]) if match["port"] else default_port) if match else None
        if match and port is not None and port < 2**16:
            host = match["ipv6"] or match["host"] or LOOPBACK
            endpoint = cls("0.0.0.0" if host == "*" else host, port)
            has_labels = all(0 < len(label) < 64 for label in host.removesuffix(".").split("."))
            if endpoint.ip or (has_labels and not match["ipv6"]):
                return endpoint
        raise InputError(
            f"{text[:80]!r} is not an address. Write HOST:PORT, such as 10.0.0.5:7700, "
            "depot.example:7700 or [fd00::5]:7700."
        )

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def ip(self) -> IPv4Address | IPv6Address | None:
        """None for a host name."""
        try:
            return ip_address(self.host)
        except ValueError:
            return None

    @property
    def is_loopback(self) -> bool:
        return self.ip.is_loopback if self.ip else self.host.lower() == "localhost"

    @property
    def is_wildcard(self) -> bool:
        return bool(self.ip and self.ip.is_unspecified)

    def look_up(self) -> list[Endpoint]:
        """The numeric addresses of the host, IPv4 first. It blocks, and raises OSError."""
        if self.ip:
            return [self]
        found = socket.getaddrinfo(self.host, self.port, type=socket.SOCK_STREAM)
        found.sort(key=lambda entry: entry[0] != socket.AF_INET)
        return [Endpoint(str(entry[4][0]), self.port) for entry in found]

    def to_listen_on(self) -> Endpoint:
        try:
            return self.look_up()[0]
        except OSError as error:
            raise InputError(f"Cannot listen on {self}: the name is unknown.") from error
