"""The folder that `deploy` writes and `keys` amends. It stays with the operator."""

from __future__ import annotations

import hashlib
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from msgspec import structs

from ...console.tokens import TOKENS_FILE, start_list
from ...core.calls import Name
from ...core.errors import InputError
from ...core.wording import quoted, suggestion
from ...runtime.documents import Document, decode_document, encode_document, read_limited
from ...runtime.files import replacing
from ...wire.allow_list import MAX_BYTES, verify_list
from ...wire.keys import LIST_FILE, OPERATOR, SECRET_FILE, read_identity, write_secret
from ...wire.messages import BROKER, BROKER_NAMES
from ...wire.operator_key import OPERATOR_FILE, Operator

FORMAT_VERSION = 1
BUNDLES = "bundles"
SETTINGS_FILE = "settings.env"
HTTP_TOKEN_FILE = "http.token"

_ROSTER_FILE = "roster.json"
_MAX_ROSTER_BYTES = 10_000_000
_SAFE_NAME = re.compile(r"[A-Za-z0-9]([A-Za-z0-9-]{0,28}[A-Za-z0-9])?")


class Roster(Document, frozen=True, tag="ambuswarm roster"):
    """Every name that has had a key. One that is not on the allow-list was revoked."""

    addresses: dict[Name, str | None]  # None until it is deployed


def slug_of(name: str) -> str:
    """The name, or a stand-in that is safe in a path, a service's name and a DNS label."""
    if _SAFE_NAME.fullmatch(name):
        return name
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    words = "-".join(re.findall(r"[A-Za-z0-9]+", letters))[:22]
    return f"{words.rstrip('-') or 'unit'}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


class FleetFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        if not self.exists_at(path):
            raise InputError(
                f"{path} holds no operator's key. Give the folder that `ambuswarm deploy` wrote."
            )
        self.operator = Operator(path / "operator")
        self._roster_path = self.operator.folder / _ROSTER_FILE

    @staticmethod
    def exists_at(path: Path) -> bool:
        return (path / "operator" / OPERATOR_FILE).exists()

    @classmethod
    def create(cls, path: Path) -> FleetFolder:
        Operator.create(path / "operator")
        _hide_from_git(path)
        return cls(path)

    @classmethod
    def with_new_operator(cls, path: Path) -> FleetFolder:
        """Replace a lost or stolen operator's key. Bundles keep their keys, and trust the new."""
        identities = {
            file: read_identity(file) for file in sorted(path.glob(f"{BUNDLES}/*/{SECRET_FILE}"))
        }
        if not identities:
            raise InputError(f"{path} has no bundle with a key. Give the folder of `deploy`.")
        lists = []
        for file, identity in identities.items():
            source = file.with_name(LIST_FILE)
            lists.append(
                verify_list(read_limited(source, MAX_BYTES), identity.operator, source=source)
            )
        operator = Operator.create(path / "operator", max(lists, key=lambda held: held.edition))
        _hide_from_git(path)
        for file, identity in identities.items():
            trusting = structs.replace(identity, operator=operator.public_key)
            write_secret(file, encode_document(trusting))
            operator.copy_list_to([file.parent])
        fleet = cls(path)
        known = fleet.roster().addresses
        fleet.record(
            {
                one.name: known.get(one.name) or _address_in(file.parent)
                for file, one in identities.items()
            }
        )
        return fleet

    def bundle_of(self, name: str) -> Path:
        return self.path / BUNDLES / slug_of(name)

    def roster(self) -> Roster:
        path = self._roster_path
        if not path.exists():
            return Roster(FORMAT_VERSION, {})
        content = read_limited(path, _MAX_ROSTER_BYTES)
        return decode_document(content, Roster, version=FORMAT_VERSION, source=path)

    def members(self) -> list[str]:
        return [name for name in self.operator.allow_list().members if name != OPERATOR]

    def revoked(self) -> list[str]:
        members = set(self.members())
        return [name for name in self.roster().addresses if name not in members]

    def record(self, addresses: dict[str, str | None]) -> None:
        roster = Roster(FORMAT_VERSION, self.roster().addresses | addresses)
        with replacing(self._roster_path, durable=True) as draft:
            draft.write_bytes(encode_document(roster))

    def add_keys(self, names: list[str]) -> None:
        roster = self.roster()
        _check_distinct([*roster.addresses, *names])
        self.operator.enrol({name: self.bundle_of(name) for name in names})
        self.record({name: roster.addresses.get(name) for name in names})
        self.refresh_lists()

    def revoke(self, names: list[str]) -> None:
        members = self.members()
        for name in names:
            if name in self.revoked():
                raise InputError(f"{quoted(name)} is revoked already.")
            if name not in members:
                raise InputError(f"{quoted(name)} has no key. {suggestion(name, members)}")
        self.operator.revoke(names)
        self.record({name: self.roster().addresses.get(name) for name in names})
        self.refresh_lists()

    def refresh_lists(self) -> None:
        bundles = map(self.bundle_of, self.roster().addresses)
        self.operator.copy_list_to(bundle for bundle in bundles if bundle.is_dir())


def tokens_of(fleet: Path) -> Path:
    """The fleet's list of people's tokens. The other brokers' bundles hold copies."""
    return fleet / BUNDLES / BROKER / TOKENS_FILE


def share_tokens(fleet: Path) -> list[Path]:
    """Copy the list of tokens to the other brokers' bundles. Returns the list and its copies."""
    source = tokens_of(fleet)
    start_list(source)
    bundles = [fleet / BUNDLES / name for name in BROKER_NAMES[1:]]
    copies = [one / TOKENS_FILE for one in bundles if (one / HTTP_TOKEN_FILE).exists()]
    for copy in copies:
        with replacing(copy) as draft:
            draft.write_bytes(source.read_bytes())
            draft.chmod(0o644)
    return [source, *copies]


def _address_in(bundle: Path) -> str | None:
    """The address in a bundle's settings, for when the roster was lost with the key."""
    path = bundle / SETTINGS_FILE
    text = path.read_text(errors="replace") if path.exists() else ""
    found = re.search(r"^AMBUSWARM_ADVERTISE='(.+)'$", text, re.MULTILINE)
    return found and found[1]


def _hide_from_git(path: Path) -> None:
    for secret_folder in (path / "operator", path / BUNDLES):
        secret_folder.mkdir(exist_ok=True)
        (secret_folder / ".gitignore").write_text("*\n")


def _check_distinct(names: Iterable[str]) -> None:
    """Refuse names that differ only in case, which DNS and some disks do not tell apart."""
    seen: dict[str, str] = {}
    for name in names:
        if (twin := seen.setdefault(slug_of(name).lower(), name)) != name:
            raise InputError(f"{quoted(name)} is too like {quoted(twin)} to have its own bundle.")
