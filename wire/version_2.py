"""All that differs in talking to release 0.2.0, which speaks version 2 of the protocol.

That release skips fields at the end of a message that it does not know, and this one skips the
flags that it no longer has. So only what an older unit would otherwise miss is translated.
"""

from __future__ import annotations

from msgspec import structs

from .messages import MAX_NOTES_LENGTH, CallDetails, all_notes
from .packet import Message, Packet


def to_version_2(packet: Packet) -> Packet:
    return structs.replace(packet, messages=tuple(map(_translated, packet.messages)))


def _translated(message: Message) -> Message:
    if isinstance(message, CallDetails) and message.added_notes:
        # It shows one text. If that cannot hold them all, the newest notes matter most.
        notes = all_notes(message.notes, message.added_notes)[-MAX_NOTES_LENGTH:]
        return structs.replace(message, notes=notes, added_notes=())
    return message
