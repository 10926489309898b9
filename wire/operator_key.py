"""The operator's folder: the key that signs allow-lists, and the list that it signed last."""

from __future__ import annotations

import fcntl
import secrets
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from ..core.errors import InputError
from ..runtime.documents import Document, decode_document, encode_document, read_limited
from ..runtime.files import replacing
from .allow_list import MAX_BYTES, AllowList, Key, sign_list, verify_list
from .keys import (
    FORMAT_VERSION,
    LIST_FILE,
    OPERATOR,
    SECRET_FILE,
    Identity,
    Keyring,
    read_secret,
    write_secret,
)

OPERATOR_FILE = "operator.key"


class _OperatorKey(Document, frozen=True, tag="ambuswarm operator key"):
    signing: Key  # Ed25519
    secret: Key  # Curve25519, for delivering lists


class Operator:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        path = folder / OPERATOR_FILE
        key = decode_document(read_secret(path), _OperatorKey, version=FORMAT_VERSION, source=path)
        self._signing_key = Ed25519PrivateKey.from_private_bytes(key.signing)
        self.public_key = self._signing_key.public_key().public_bytes_raw()
        self._identity = Identity(FORMAT_VERSION, OPERATOR, key.secret, self.public_key)

    @classmethod
    def create(cls, folder: Path) -> Operator:
        if (folder / OPERATOR_FILE).exists():
            raise InputError(f"{folder} already holds an operator's key, which is left as it is.")
        key = _OperatorKey(FORMAT_VERSION, secrets.token_bytes(32), secrets.token_bytes(32))
        write_secret(folder / OPERATOR_FILE, encode_document(key))
        operator = cls(folder)
        operator._sign(0, {OPERATOR: operator._identity.public})
        return operator

    def signed_list(self) -> bytes:
        return read_limited(self.folder / LIST_FILE, MAX_BYTES)

    def allow_list(self) -> AllowList:
        return verify_list(self.signed_list(), self.public_key, source=self.folder / LIST_FILE)

    def keyring(self) -> Keyring:
        return Keyring(self._identity, self.folder / LIST_FILE, self.folder / LIST_FILE)

    def enrol(self, folders: Mapping[str, Path]) -> None:
        """Write a new key and the new list to each name's folder. A name's old key is revoked."""
        if OPERATOR in folders:
            raise InputError(f"{OPERATOR!r} is the operator's own name. Choose another.")
        identities = [
            Identity(FORMAT_VERSION, name, secrets.token_bytes(32), self.public_key)
            for name in folders
        ]
        with self._amending() as members:
            members |= {identity.name: identity.public for identity in identities}
        for identity in identities:
            write_secret(folders[identity.name] / SECRET_FILE, encode_document(identity))
        self.copy_list_to(folders.values())

    def revoke(self, names: Iterable[str]) -> None:
        with self._amending() as members:
            for name in dict.fromkeys(names):
                if name == OPERATOR or members.pop(name, None) is None:
                    raise InputError(f"{name!r} has no key to revoke.")

    def restore(self, listed: AllowList) -> None:
        """Go on from a list that was signed in another copy of this folder."""
        self._sign(listed.edition, listed.members)

    def copy_list_to(self, folders: Iterable[Path]) -> None:
        content = self.signed_list()
        for folder in folders:
            with replacing(folder / LIST_FILE) as draft:
                draft.write_bytes(content)
                draft.chmod(0o644)

    @contextmanager
    def _amending(self) -> Iterator[dict[str, bytes]]:
        """The lock keeps two commands from signing different lists as the same edition."""
        with (self.folder / OPERATOR_FILE).open("rb") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            listed = self.allow_list()
            members = dict(listed.members)
            yield members
            self._sign(listed.edition + 1, members)

    def _sign(self, edition: int, members: dict[str, bytes]) -> None:
        with replacing(self.folder / LIST_FILE, durable=True) as draft:
            draft.write_bytes(sign_list(edition, members, self._signing_key))
