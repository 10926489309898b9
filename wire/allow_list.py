"""Who belongs to the fleet: names and public keys, numbered and signed by the operator.

A list carries every succession of the operator's key. So a process that trusts any earlier key can
follow them to the present one, however long it was away.
"""

from __future__ import annotations

import json
from itertools import dropwhile
from typing import Annotated

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from msgspec import Meta, Struct, structs

from ..core.calls import Count, Name
from ..core.errors import InputError
from ..runtime.documents import Document, decode_document, encode_document

FORMAT_VERSION = 2  # a list with no successions is still written as 1
MAX_BYTES = 900_000  # it must fit in one message

Key = Annotated[bytes, Meta(min_length=32, max_length=32)]


class UnknownSigner(InputError):
    pass


class Succession(Struct, frozen=True):
    """One key of the operator's names the next, and counts no more."""

    old: Key
    new: Key
    signature: bytes = b""  # by the old one

    def signed_part(self) -> bytes:
        return json.dumps(["ambuswarm succession", self.old.hex(), self.new.hex()]).encode()


class AllowList(Document, frozen=True, tag="ambuswarm allow-list", omit_defaults=True):
    edition: Count  # of two lists, the higher edition wins
    members: dict[Name, Key]
    signature: bytes = b""
    successions: tuple[Succession, ...] = ()  # oldest first

    def signed_part(self) -> bytes:
        """Independent of the file's layout, and never the same as anything else that is signed."""
        members = sorted((name, key.hex()) for name, key in self.members.items())
        steps = [(s.old.hex(), s.new.hex(), s.signature.hex()) for s in self.successions]
        return json.dumps(
            [self.__struct_config__.tag, self.version, self.edition, members, *steps]
        ).encode()


def sign_succession(old: Ed25519PrivateKey, new: Ed25519PrivateKey) -> Succession:
    draft = Succession(old.public_key().public_bytes_raw(), new.public_key().public_bytes_raw())
    return structs.replace(draft, signature=old.sign(draft.signed_part()))


def sign_list(
    edition: int,
    members: dict[str, bytes],
    signing_key: Ed25519PrivateKey,
    successions: tuple[Succession, ...] = (),
) -> bytes:
    version = FORMAT_VERSION if successions else 1
    draft = AllowList(version, edition, dict(sorted(members.items())), b"", successions)
    signed = structs.replace(draft, signature=signing_key.sign(draft.signed_part()))
    content = encode_document(signed)
    if len(content) > MAX_BYTES:
        raise InputError(f"The allow-list would pass its limit of {MAX_BYTES:,} bytes.")
    return content


def verify_list(content: bytes, operator_key: bytes, *, source: object) -> AllowList:
    """It must be signed by `operator_key` or by a successor of it."""
    listed = decode_document(content, AllowList, version=FORMAT_VERSION, source=source)
    signer = Ed25519PublicKey.from_public_bytes(operator_key)
    try:
        for step in dropwhile(lambda step: step.old != operator_key, listed.successions):
            signer.verify(step.signature, step.signed_part())
            signer = Ed25519PublicKey.from_public_bytes(step.new)
        signer.verify(listed.signature, listed.signed_part())
    except InvalidSignature:
        raise UnknownSigner(
            f"{source} is not signed by this fleet's operator. It was edited, or it belongs to "
            "another fleet, or its key has been replaced. Change it only with `ambuswarm keys`."
        ) from None
    return listed
