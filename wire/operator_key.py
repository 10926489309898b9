"""The operator's folder: the key that signs allow-lists, and the list that it signed last."""

from __future__ import annotations

import secrets
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from ..core.errors import InputError
from ..runtime.documents import Document, decode_document, encode_document, read_limited
from ..runtime.files import locked_folder, replacing
from .allow_list import (
    MAX_BYTES,
    AllowList,
    Key,
    Succession,
    sign_list,
    sign_succession,
    verify_list,
)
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
_KEY_VERSION = 2  # a key that has replaced none is still written as 1


class _OperatorKey(Document, frozen=True, tag="ambuswarm operator key", omit_defaults=True):
    signing: Key  # Ed25519
    secret: Key  # Curve25519, for delivering lists
    successions: tuple[Succession, ...] = ()
    former_secrets: tuple[Key, ...] = ()  # a process that has not heard still admits only these


class Operator:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._load()

    @classmethod
    def create(cls, folder: Path, after: AllowList | None = None) -> Operator:
        """With `after`, it goes on from the list of an operator whose key is not to be had."""
        if after is None and (folder / OPERATOR_FILE).exists():
            raise InputError(f"{folder} already holds an operator's key, which is left as it is.")
        key = _OperatorKey(1, secrets.token_bytes(32), secrets.token_bytes(32))
        write_secret(folder / OPERATOR_FILE, encode_document(key))
        operator = cls(folder)
        operator._sign(after.edition + 1 if after else 0, after.members if after else {})
        return operator

    @property
    def successions(self) -> tuple[Succession, ...]:
        return self._key.successions

    @property
    def first_key(self) -> bytes:
        """The public key from which the lists of this and every earlier key can be verified."""
        return self.successions[0].old if self.successions else self.public_key

    def signed_list(self) -> bytes:
        return read_limited(self.folder / LIST_FILE, MAX_BYTES)

    def allow_list(self) -> AllowList:
        return verify_list(self.signed_list(), self.first_key, source=self.folder / LIST_FILE)

    def keyring(self) -> Keyring:
        return self.keyrings()[0]

    def keyrings(self) -> list[Keyring]:
        """For delivering lists: with the present key, and then each former one, newest first."""
        path = self.folder / LIST_FILE
        keys = self._key.secret, *self._key.former_secrets
        return [Keyring(self._identity(secret), path, path) for secret in keys]

    def rotate(self) -> None:
        """Replace the operator's key. Members keep theirs, so no link is touched."""
        with self._amending():
            old, signing = self._key, secrets.token_bytes(32)
            step = sign_succession(self._signing_key, Ed25519PrivateKey.from_private_bytes(signing))
            key = _OperatorKey(
                _KEY_VERSION,
                signing,
                secrets.token_bytes(32),
                (*old.successions, step),
                (old.secret, *old.former_secrets),
            )
            write_secret(self.folder / OPERATOR_FILE, encode_document(key))
            self._load()

    def enrol(self, folders: Mapping[str, Path]) -> None:
        """Write a new key and the new list to each name's folder. A name's old key is revoked."""
        if OPERATOR in folders:
            raise InputError(f"{OPERATOR!r} is the operator's own name. Choose another.")
        with self._amending() as members:
            identities = [
                Identity(FORMAT_VERSION, name, secrets.token_bytes(32), self.public_key)
                for name in folders
            ]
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
        with locked_folder(self.folder):
            self._load()  # the other may have replaced the key
            listed = self.allow_list()
            members = dict(listed.members)
            yield members
            self._sign(listed.edition + 1, members)

    def _load(self) -> None:
        path = self.folder / OPERATOR_FILE
        key = decode_document(read_secret(path), _OperatorKey, version=_KEY_VERSION, source=path)
        self._key, self._signing_key = key, Ed25519PrivateKey.from_private_bytes(key.signing)
        self.public_key = self._signing_key.public_key().public_bytes_raw()

    def _identity(self, secret: bytes) -> Identity:
        return Identity(FORMAT_VERSION, OPERATOR, secret, self.first_key)

    def _sign(self, edition: int, members: dict[str, bytes]) -> None:
        members = members | {OPERATOR: self._identity(self._key.secret).public}
        with replacing(self.folder / LIST_FILE, durable=True) as draft:
            draft.write_bytes(sign_list(edition, members, self._signing_key, self.successions))
