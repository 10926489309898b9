"""Addresses and certificates on the overlay network, which Nebula's own `nebula-cert` signs.

A machine has one address and one certificate, and each of its bundles holds a copy of that. A
certificate is blocked as soon as any key that shared a bundle with it has left the allow-list.
"""

from __future__ import annotations

import json
import shutil
import subprocess
from collections import defaultdict
from collections.abc import Iterable
from ipaddress import IPv4Interface, IPv4Network
from pathlib import Path
from tempfile import TemporaryDirectory

import yaml
from msgspec import Struct, structs

from ...core.calls import Name
from ...core.errors import InputError
from ...core.wording import listed, quoted
from ...runtime.addresses import Endpoint
from ...runtime.documents import Document, decode_document, encode_document, read_limited
from ...runtime.files import replacing
from ...wire.allow_list import Key
from ...wire.keys import read_secret, write_secret
from .bundles import write_text
from .folder import BUNDLES, FleetFolder

FORMAT_VERSION = 1
OVERLAY_FOLDER = "nebula"  # in a bundle, and in the operator's folder
BLOCKLIST_FILE = "blocklist.yml"
PKI_FILES = {"ca": "ca.crt", "cert": "host.crt", "key": "host.key"}

_RECORD_FILE = "overlay.json"
_AUTHORITY_KEY_FILE = "ca.key"
_DEFAULT_NETWORK = "172.29.0.0/16"
_AUTHORITY_LIFE = f"{7300 * 24}h"  # a machine's certificate ends with it
_MAX_BYTES = 50_000_000
_TOOL = "nebula-cert"


class _Issued(Struct, frozen=True):
    text: str
    fingerprint: str
    address: str  # with the length of the network's prefix
    holders: dict[Name, Key]  # each member whose bundle has held it, and its key at the time


class _Record(Document, frozen=True, tag="ambuswarm overlay"):
    network: str
    numbers: dict[str, int]  # each machine's place in the network, by its host in the hosts file
    certificates: list[_Issued]


def has_overlay(fleet: Path) -> bool:
    return any(fleet.glob(f"{BUNDLES}/*/{OVERLAY_FOLDER}/{BLOCKLIST_FILE}"))


def parse_network(text: str) -> IPv4Network:
    try:
        return IPv4Network(text)
    except ValueError:
        raise InputError(
            f"{quoted(text)} is not an IPv4 network. Write it like {_DEFAULT_NETWORK}."
        ) from None


def require_tool() -> None:
    if shutil.which(_TOOL) is None:
        raise InputError(
            f"The overlay network needs {_TOOL}, which is not on the PATH. Install Nebula 1.6 or "
            "newer, as with `sudo apt install nebula`."
        )


def machine_of(address: Endpoint) -> str:
    return address.host.lower()


class OverlayKeys:
    def __init__(self, fleet: FleetFolder, network: IPv4Network | None = None) -> None:
        self._fleet = fleet
        self._folder = fleet.operator.folder / OVERLAY_FOLDER
        self._record = _Record(FORMAT_VERSION, _DEFAULT_NETWORK, {}, [])
        if (path := self._folder / _RECORD_FILE).exists():
            content = read_limited(path, _MAX_BYTES)
            self._record = decode_document(content, _Record, version=FORMAT_VERSION, source=path)
        self.network = network or parse_network(self._record.network)

    @property
    def has_authority(self) -> bool:
        names = _RECORD_FILE, _AUTHORITY_KEY_FILE, PKI_FILES["ca"]
        return all((self._folder / name).exists() for name in names)

    def address_of(self, machine: str) -> IPv4Interface:
        """A machine keeps its address, and no other is ever given it."""
        numbers = self._record.numbers
        number = numbers.setdefault(machine, len(numbers) + 1)
        if number >= self.network.num_addresses - 1:
            raise InputError(f"{self.network} is too small. Give --vpn-network a larger one.")
        return IPv4Interface((int(self.network[number]), self.network.prefixlen))

    def make_authority(self) -> None:
        with TemporaryDirectory(dir=self._fleet.operator.folder) as scratch:
            key, certificate = Path(scratch, "key"), Path(scratch, "crt")
            outputs = "-out-key", key, "-out-crt", certificate
            _run("ca", "-name", "Ambuswarm fleet", "-duration", _AUTHORITY_LIFE, *outputs)
            write_secret(self._folder / _AUTHORITY_KEY_FILE, key.read_bytes())
            write_text(self._folder / PKI_FILES["ca"], certificate.read_text())
        self._save()

    def write_blocklist(self) -> Path:
        """Write the blocklist into each bundle on the overlay. Returns the operator's own copy."""
        members = self._fleet.operator.allow_list().members
        blocked = [it.fingerprint for it in self._record.certificates if _is_blocked(it, members)]
        text = yaml.safe_dump({"pki": {"blocklist": blocked}}, default_style='"')
        for folder in (self._folder, *self._fleet.path.glob(f"{BUNDLES}/*/{OVERLAY_FOLDER}")):
            write_text(folder / BLOCKLIST_FILE, text)
        return self._folder / BLOCKLIST_FILE

    def certify(self, names: Iterable[str]) -> list[str]:
        """Give each of these members its machine's certificate. Returns notes for the operator."""
        addresses = self._fleet.roster().addresses
        members = self._fleet.operator.allow_list().members
        sharing: defaultdict[str, list[str]] = defaultdict(list)
        for name in names:
            sharing[machine_of(Endpoint.parse(addresses[name] or ""))].append(name)
        authority, renewed = _text_of(self._folder / PKI_FILES["ca"]), []
        for machine, holders in sharing.items():
            folders = [self._fleet.bundle_of(name) / OVERLAY_FOLDER for name in holders]
            address = str(self.address_of(machine))
            issued, key = self._kept(folders, address, members) or self._sign(machine, address)
            if not issued.holders.keys() >= set(holders):
                issued.holders.update({name: members[name] for name in holders})
                self._save()  # first, so that no bundle holds what cannot be blocked
            for name, folder in zip(holders, folders, strict=True):
                before = _text_of(folder / PKI_FILES["cert"])
                renewed += [name] if before not in ("", issued.text) else []
                (folder / PKI_FILES["cert"]).unlink(missing_ok=True)  # a crash leaves no odd pair
                write_secret(folder / PKI_FILES["key"], key)
                write_text(folder / PKI_FILES["ca"], authority)
                write_text(folder / PKI_FILES["cert"], issued.text)
        if not renewed:
            return []
        return [
            f"These have a new overlay certificate: {listed(map(quoted, renewed))}. Install their "
            "bundles again, and restart Nebula there."
        ]

    def _kept(
        self, folders: list[Path], address: str, members: dict[str, bytes]
    ) -> tuple[_Issued, bytes] | None:
        """A certificate in one of these folders that still serves, and its key."""
        authority = _text_of(self._folder / PKI_FILES["ca"])
        for folder in folders:
            text, key = _text_of(folder / PKI_FILES["cert"]), folder / PKI_FILES["key"]
            if key.exists() and _text_of(folder / PKI_FILES["ca"]) == authority:
                for issued in self._record.certificates:
                    is_same = (issued.text, issued.address) == (text, address)
                    if is_same and not _is_blocked(issued, members):
                        return issued, read_secret(key)
        return None

    def _sign(self, machine: str, address: str) -> tuple[_Issued, bytes]:
        with TemporaryDirectory(dir=self._folder) as scratch:
            key, certificate = Path(scratch, "key"), Path(scratch, "crt")
            _run(
                *("sign", "-name", machine, "-ip", address),
                *("-ca-key", self._folder / _AUTHORITY_KEY_FILE),
                *("-ca-crt", self._folder / PKI_FILES["ca"]),
                *("-out-key", key, "-out-crt", certificate),
            )
            shown = json.loads(_run("print", "-json", "-path", certificate))
            details = shown[0] if isinstance(shown, list) else shown  # later versions print a list
            issued = _Issued(certificate.read_text(), details["fingerprint"], address, {})
            self._record.certificates.append(issued)
            return issued, key.read_bytes()

    def _save(self) -> None:
        record = structs.replace(self._record, network=str(self.network))
        with replacing(self._folder / _RECORD_FILE, durable=True) as draft:
            draft.write_bytes(encode_document(record))


def _is_blocked(issued: _Issued, members: dict[str, bytes]) -> bool:
    return any(members.get(name) != key for name, key in issued.holders.items())


def _text_of(path: Path) -> str:
    return read_limited(path, _MAX_BYTES).decode(errors="replace") if path.exists() else ""


def _run(*arguments: object) -> str:
    require_tool()
    done = subprocess.run(
        [_TOOL, *map(str, arguments)],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        check=False,
    )
    if done.returncode:
        raise InputError(f"`{_TOOL} {arguments[0]}` failed: {done.stderr.strip()[:400]}")
    return done.stdout
