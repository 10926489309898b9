"""One process's secret key, and the newest allow-list that it has seen."""

from __future__ import annotations

import logging
import os
import shlex
import stat
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from zmq.utils import z85

from ..core.calls import Name
from ..core.errors import InputError
from ..runtime.documents import Document, decode_document, encode_document, read_limited
from ..runtime.files import replacing
from .allow_list import MAX_BYTES, AllowList, Key, UnknownSigner, verify_list

FORMAT_VERSION = 1
SECRET_FILE = "secret.key"
LIST_FILE = "allow-list.json"
OPERATOR = "(operator)"  # the member that delivers new lists

_MAX_SECRET_BYTES = 10_000

log = logging.getLogger(__name__)


class Identity(Document, frozen=True, tag="ambuswarm key"):
    name: Name
    secret: Key  # Curve25519
    operator: Key  # the Ed25519 public key that lists must be signed with, or by a successor

    @property
    def public(self) -> bytes:
        return X25519PrivateKey.from_private_bytes(self.secret).public_key().public_bytes_raw()


class Keyring:
    """Keys are in Z85, as ZeroMQ takes them.

    It watches `list_path`, and keeps lists that come over the network in `store_path`.
    """

    def __init__(self, identity: Identity, list_path: Path, store_path: Path) -> None:
        self.name = identity.name
        self.public_key: bytes = z85.encode(identity.public)
        self.secret_key: bytes = z85.encode(identity.secret)
        self._operator_key = identity.operator
        self._list_path = list_path
        self._store_path = store_path
        self._stamp = _stamp_of(list_path)
        self._refused = b""  # the last list from a peer that was not the operator's
        bundled, stored = self._read(list_path), self._read_stored()
        self._hold(stored or bundled)  # so a key that was seen to be replaced is not trusted again
        if bundled.edition > self.edition:
            self._take_file(list_path)

    @property
    def edition(self) -> int:
        return self._list.edition

    def signed_list(self) -> bytes:
        return encode_document(self._list)

    def key_of(self, name: str) -> bytes | None:
        return self._keys.get(name)

    def name_of(self, key: bytes) -> str | None:
        return self._names.get(key)

    def adopt(self, signed: bytes) -> bool:
        """True if the list is the operator's and newer."""
        try:
            listed = verify_list(signed, self._operator_key, source="A peer's allow-list")
        except InputError as error:
            if signed != self._refused:
                log.warning("%s", error)
            self._refused = signed
            return False
        return self._take(listed)

    def refresh(self) -> bool:
        """True if a newer list has been put in the keys folder."""
        before, self._stamp = self._stamp, _stamp_of(self._list_path)
        return self._stamp != before and self._take_file(self._list_path)

    def _read(self, path: Path) -> AllowList:
        return verify_list(read_limited(path, MAX_BYTES), self._operator_key, source=path)

    def _read_stored(self) -> AllowList | None:
        try:
            return self._read(self._store_path) if self._store_path.exists() else None
        except UnknownSigner:
            log.info("The stored allow-list is under another operator's key. Using the bundle's.")
        except InputError as error:
            log.warning("%s Using the bundle's.", error)
        return None

    def _signer_of(self, listed: AllowList) -> bytes:
        return listed.successions[-1].new if listed.successions else self._operator_key

    def _take_file(self, path: Path) -> bool:
        try:
            return self._take(self._read(path))
        except InputError as error:
            log.warning("%s Keeping edition %d.", error, self.edition)
            return False

    def _take(self, listed: AllowList) -> bool:
        if listed.edition <= self.edition:
            return False
        if self._signer_of(listed) != self._operator_key:
            log.info("The operator's key has been replaced. The old one no longer counts.")
        self._hold(listed)
        if self.key_of(self.name) != self.public_key:
            log.error("This key has been revoked. The fleet will not talk to it.")
        try:
            with replacing(self._store_path, durable=True) as draft:
                draft.write_bytes(self.signed_list())
        except (InputError, OSError) as error:
            log.error("The allow-list will not survive a restart: %s", error)
        return True

    def _hold(self, listed: AllowList) -> None:
        self._operator_key = self._signer_of(listed)
        self._list = listed
        self._keys: dict[str, bytes] = {
            name: z85.encode(key) for name, key in listed.members.items()
        }
        self._names = {key: name for name, key in self._keys.items()}


def open_keyring(folder: Path, state: Path | None = None) -> Keyring:
    """Newer lists are stored in `state`, or without it in `folder`."""
    identity = read_identity(_secret_path(folder))
    keyring = Keyring(identity, folder / LIST_FILE, (state or folder) / LIST_FILE)
    if keyring.key_of(keyring.name) != keyring.public_key:
        raise InputError(
            f"The key of {keyring.name!r} in {folder} is not on edition {keyring.edition} of the "
            "allow-list, so it was revoked or replaced. Make a new one with `ambuswarm keys add`."
        )
    return keyring


def read_identity(path: Path) -> Identity:
    return decode_document(read_secret(path), Identity, version=FORMAT_VERSION, source=path)


def read_secret(path: Path) -> bytes:
    """Refuses a file that other users can read.

    A file of root's may be open to its group, which is how systemd and Kubernetes hand one over.
    """
    content = read_limited(path, _MAX_SECRET_BYTES)
    status = path.stat()
    mode = stat.S_IMODE(status.st_mode)
    if mode & (0o037 if status.st_uid == 0 else 0o077):
        raise InputError(
            f"{path} is a secret, but other users have access to it (mode {mode:04o}). "
            f"Run: chmod 600 {shlex.quote(str(path))}"
        )
    return content


def write_secret(path: Path, content: bytes) -> None:
    with replacing(path, mode=0o600, durable=True) as draft:
        draft.write_bytes(content)


def _secret_path(folder: Path) -> Path:
    """Under systemd, the service's user gets a private copy with `LoadCredential=`."""
    credentials = os.environ.get("CREDENTIALS_DIRECTORY")
    if credentials and (Path(credentials) / SECRET_FILE).exists():
        return Path(credentials) / SECRET_FILE
    return folder / SECRET_FILE


def _stamp_of(path: Path) -> tuple[int, int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns, status.st_size
