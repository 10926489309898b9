"""Keeps a broker's journal equal to its peers', as a set union. It does no I/O.

Each broker pulls each peer's whole journal, in the order in which that peer wrote it, and drops
what it has. Invariant: a broker holds every entry of a peer up to its cursor for that peer. The
cursor is stored with the entries, so a broker with an old or empty disk simply pulls more.

A call, or a change to one, is also pushed at once, so that it never waits behind a backlog.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from math import inf
from zlib import crc32

from ..core.bounded import evict_oldest
from ..wire.channel import Channel
from ..wire.entries import ContactChange, Entry, Pull, Pulled, Push, Reported
from ..wire.messages import Cursor
from ..wire.packet import Message
from .archive import Archive
from .state import BrokerState

CONFIRM_WITHIN_S = 2.0  # a peer that takes longer to store a call counts as out of reach
CONFIRM_ALONE_S = 0.25  # a peer that was out of reach may be back
STAGGER_S = 1.5  # between brokers' turns to offer a call: enough for a unit to say it holds it
_ENTRIES_PER_PACKET = 50
_FACTS_PER_PUSH = 250  # enough for all of a call's needs to change at once
_UNCONFIRMED_KEPT = 1000
_NOTICE, _UNIT = "\x1f", "\x1e"  # no call's id has a control character
_GATHER_S = 0.05  # entries wait this long for others to travel with
_FIRST_RETRY_S = 0.5
_LAST_RETRY_S = 8.0
_START: Cursor = (0, 0)


def notice_subject(notice_id: str) -> str:
    """Takes the place of a call's id, to push a notice and to learn that it is confirmed."""
    return _NOTICE + notice_id


def unit_subject(unit: str) -> str:
    """The same for a unit's direction."""
    return _UNIT + unit


@dataclass(slots=True)
class PeerBroker:
    address: str
    is_in_reach: bool = False  # it has answered a pull, and not fallen silent since
    is_ahead: bool = False  # it has entries that are yet to be pulled
    pull_after: Cursor | None = None  # its pull, while there is nothing to answer with
    retry_due_s: float = -inf
    retry_s: float = _FIRST_RETRY_S
    incarnation: int = 0
    contacts: dict[str, ContactChange] = field(default_factory=dict)  # its latest, by unit


class Replicator:
    def __init__(
        self,
        name: str,
        incarnation: int,
        peers: Mapping[str, str],
        channel: Channel,
        archive: Archive,
        state: BrokerState,
    ) -> None:
        self.peers = {peer: PeerBroker(address) for peer, address in peers.items()}
        self._name = name
        self._incarnation = incarnation
        self._channel = channel
        self._archive = archive
        self._state = state
        self._unconfirmed: dict[str, tuple[Push, float]] = {}  # by call, with a deadline
        self._to_push: dict[str, None] = {}
        self._on_one_disk: dict[str, None] = {}  # the latest pushes that no peer confirmed in time
        self._answer_due_s = inf

    @property
    def alarm_s(self) -> float:
        retries_s = (peer.retry_due_s for peer in self.peers.values() if not peer.is_in_reach)
        deadlines_s = (deadline_s for _, deadline_s in self._unconfirmed.values())
        return min((self._answer_due_s, *retries_s, *deadlines_s))

    @property
    def is_catching_up(self) -> bool:
        return any(peer.is_in_reach and peer.is_ahead for peer in self.peers.values())

    @property
    def standby_s(self) -> float:
        """How long this broker leaves a shared task to those in reach that come before it."""
        return STAGGER_S * sum(p.is_in_reach for name, p in self.peers.items() if name < self._name)

    def turn_s(self, call_id: str) -> float:
        """How long this broker leaves a call to the others in reach. The id sets the order."""
        names = sorted([self._name, *(n for n, peer in self.peers.items() if peer.is_in_reach)])
        return STAGGER_S * ((names.index(self._name) + crc32(call_id.encode())) % len(names))

    def note_contact(self, change: ContactChange) -> None:
        if peer := self.peers.get(change.broker):
            known = peer.contacts.get(change.unit, change)
            peer.contacts[change.unit] = max(change, known, key=lambda entry: entry.stamp)

    def units_heard_by_peers(self) -> Iterator[str]:
        for peer in self.peers.values():
            for unit, change in peer.contacts.items() if peer.is_in_reach else ():
                if not change.is_lost and change.stamp[0] == peer.incarnation:
                    yield unit

    def push(self, call_id: str) -> None:
        if self.peers:
            self._to_push[call_id] = None

    def is_confirmed(self, call_id: str) -> bool:
        """Whether a peer has stored the call as last pushed, or none can be reached."""
        return call_id not in self._to_push and call_id not in self._unconfirmed

    def is_on_one_disk(self, call_id: str) -> bool:
        return not self.peers or call_id in self._on_one_disk

    def receive(self, sender: str, message: Message, apply: Callable[[Entry], None]) -> None:
        peer = self.peers[sender]
        if isinstance(message, Pulled):
            # A peer that is copying this broker's journal offers it all back, and is not ahead.
            is_level = peer.is_in_reach and not peer.is_ahead
            peer.is_ahead = message.has_more and not (
                is_level and all(map(self._state.has, message.entries))
            )
        if isinstance(message, Push | Pulled):
            for entry in message.entries:
                apply(entry)
        if isinstance(message, Pulled):
            if message.after <= self._cursor(sender) and message.last != self._cursor(sender):
                self._state.advance(sender, message.last)
            peer.is_in_reach, peer.retry_s = True, _FIRST_RETRY_S
            self._pull(sender, wants_answer=message.has_more)
        elif isinstance(message, Pull):
            # A cursor from the future was made by a clock that has since been set back.
            peer.pull_after = message.after if message.after[0] <= self._incarnation else _START
            self._answer(sender, even_if_empty=message.wants_answer or message.is_opening)
            if message.is_opening:  # it has forgotten, or never had, this broker's pull
                self._pull(sender, wants_answer=True)

    def acknowledge(self, delivered: Iterable[Message]) -> None:
        """A peer acknowledges a packet only after it has journalled what the packet held."""
        for push in delivered:
            if isinstance(push, Push) and self._unconfirmed.get(push.call, (None,))[0] == push:
                del self._unconfirmed[push.call]
                self._on_one_disk.pop(push.call, None)

    def lose(self, name: str, now_s: float) -> None:
        peer = self.peers[name]
        self._channel.abandon(name)
        peer.is_in_reach, peer.pull_after = False, None
        peer.retry_due_s = min(peer.retry_due_s, now_s + peer.retry_s)

    def link_up(self, name: str) -> None:
        self.peers[name].retry_due_s, self.peers[name].retry_s = -inf, _FIRST_RETRY_S

    def step(self, now_s: float) -> None:
        """Send what is due. Call it after the event's entries have been applied."""
        for call_id in [key for key, (_, due_s) in self._unconfirmed.items() if due_s <= now_s]:
            del self._unconfirmed[call_id]
            self._on_one_disk[call_id] = None
            evict_oldest(self._on_one_disk, _UNCONFIRMED_KEPT)
            for peer in self.peers.values():
                peer.is_in_reach = False
        self._send_pushes(now_s)
        is_answer_due = self._answer_due_s <= now_s
        if is_answer_due:
            self._answer_due_s = inf
        for name, peer in self.peers.items():
            if not peer.is_in_reach and peer.retry_due_s <= now_s:
                pull = Pull(self._cursor(name), wants_answer=True, is_opening=True)
                self._channel.send(name, peer.address, pull, reliable=False)
                peer.retry_due_s = now_s + peer.retry_s
                peer.retry_s = min(2 * peer.retry_s, _LAST_RETRY_S)
            if is_answer_due:
                self._answer(name, even_if_empty=False)
            if peer.pull_after is not None and self._state.has_unwritten:
                self._answer_due_s = min(self._answer_due_s, now_s + _GATHER_S)

    def _send_pushes(self, now_s: float) -> None:
        has_peer = any(peer.is_in_reach for peer in self.peers.values())
        deadline_s = now_s + (CONFIRM_WITHIN_S if has_peer else CONFIRM_ALONE_S)
        for call_id in self._to_push:
            push = Push(call_id, tuple(self._facts(call_id)[-_FACTS_PER_PUSH:]))
            self._unconfirmed[call_id] = push, deadline_s
            for name, peer in self.peers.items():
                self._channel.send(name, peer.address, push)
        self._to_push.clear()

    def _facts(self, subject: str) -> list[Entry]:
        if subject.startswith(_NOTICE):
            issued = self._state.notices.get(subject.removeprefix(_NOTICE))
            return [issued] if issued else []
        if subject.startswith(_UNIT):
            return [self._state.directions[subject.removeprefix(_UNIT)]]
        entries = self._state.about(subject)
        return [entry for entry in entries if not isinstance(entry, Reported | ContactChange)]

    def _cursor(self, name: str) -> Cursor:
        return self._state.cursors.get(name, _START)

    def _pull(self, name: str, *, wants_answer: bool) -> None:
        self._channel.send(name, self.peers[name].address, Pull(self._cursor(name), wants_answer))

    def _answer(self, name: str, *, even_if_empty: bool) -> None:
        peer = self.peers[name]
        if peer.pull_after is None:
            return
        found = self._archive.since(peer.pull_after, _ENTRIES_PER_PACKET + 1)
        sent = found[:_ENTRIES_PER_PACKET]
        if sent or even_if_empty:
            last, entries = sent[-1][0] if sent else peer.pull_after, tuple(e for _, e in sent)
            answer = Pulled(peer.pull_after, last, entries, has_more=len(found) > len(sent))
            self._channel.send(name, peer.address, answer)
            peer.pull_after = None
