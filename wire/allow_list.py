"""Who belongs to the fleet: names and public keys, numbered and signed by the operator."""

from __future__ import annotations

import json
from typing import Annotated

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from msgspec import Meta, structs

from ..core.calls import Count, Name
from ..core.errors import InputError
from ..runtime.documents import Document, decode_document, encode_document

FORMAT_VERSION = 1
MAX_BYTES = 900_000  # it must fit in one message

Key = Annotated[bytes, Meta(min_length=32, max_length=32)]


class AllowList(Document, frozen=True, tag="ambuswarm allow-list"):
    edition: Count  # of two lists, the higher edition wins
    members: dict[Name, Key]
    signature: bytes = b""

    def signed_part(self) -> bytes:
        """Independent of the file's layout, and never the same as anything else that is signed."""
        members = sorted((name, key.hex()) for name, key in self.members.items())
        return json.dumps(
            [self.__struct_config__.tag, self.version, self.edition, members]
        ).encode()


def sign_list(edition: int, members: dict[str, bytes], signing_key: Ed25519PrivateKey) -> bytes:
    draft = AllowList(FORMAT_VERSION, edition, dict(sorted(members.items())))
    signed = structs.replace(draft, signature=signing_key.sign(draft.signed_part()))
    content = encode_document(signed)
    if len(content) > MAX_BYTES:
        raise InputError(f"The allow-list would pass its limit of {MAX_BYTES:,} bytes.")
    return content


def verify_list(content: bytes, operator_key: bytes, *, source: object) -> AllowList:
    listed = decode_document(content, AllowList, version=FORMAT_VERSION, source=source)
    try:
        Ed25519PublicKey.from_public_bytes(operator_key).verify(
            listed.signature, listed.signed_part()
        )
    except InvalidSignature:
        raise InputError(
            f"{source} is not signed by this fleet's operator. It was edited, or it belongs to "
            "another fleet. Change it only with `ambuswarm keys`."
        ) from None
    return listed
