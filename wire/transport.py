"""Frames between processes over ZeroMQ. It may drop one, and never blocks.

A process listens on one socket, and dials each peer on another, which queues up to 256 frames. The
links that its state machine asks for are watched. One that breaks, or is not made in time, is
reported down. It is reported again, as dead, if the peer's machine then refuses the connection.

A link that a call depends on is *closely watched*: it has a ZMTP heartbeat every second, and is
down after 2 s plus three round trips with no answer. The others cost far less. They are down when
data goes unacknowledged for 15 s, or a heartbeat, sent every 60 s, has no answer for 20 s.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import zmq

from ..core.bounded import evict_oldest
from ..core.errors import InputError
from ..runtime.addresses import Endpoint
from ..runtime.logs import Counters, log
from ..runtime.resolver import Resolver
from .clock import Reading
from .codec import BadFrame, Codec, Frame, KeyList, Note, check_size
from .events import LinkDown, LinkUp
from .links import ConnectionState, CurveKeys, Link
from .listener import Listener
from .packet import Packet
from .size_guard import SizeGuard
from .sockets import HARD_LIMIT_BYTES, Context
from .versions import UPGRADE_STEP

MAX_LINKS = 10_000
REFUSED = b"refused"  # then a reason and a sentence; the same in every version of the protocol

_REFUSAL_BY_VERSION_1 = ", not 1. Run the same release"
_TIDY_EVERY_S = 2.0
_IDLE_ROUNDS = 3  # of tidying, after which a link that nobody watches is closed
_LAST_WORDS_MS = 200


@dataclass(frozen=True)
class ListenConfig:
    """Where a process listens, and as whom."""

    name: str
    bind: Endpoint
    advertise: Endpoint | None = None  # port 0 stands for the port that was bound
    keyring: CurveKeys | None = None


class Receiver(Protocol):
    def on_frame(self, frame: Frame) -> None: ...

    def on_link(self, event: LinkUp | LinkDown) -> None: ...

    def on_refusal(self, peer: str, reason: str, why: str) -> None: ...


@dataclass(slots=True)
class _Watch:
    address: str
    reported: LinkDown | None = None  # until the link is up again
    close_watch: Link | None = None  # only while the link is up

    def end_close_watch(self) -> None:
        if self.close_watch:
            self.close_watch.close()
            self.close_watch = None


class Transport:
    """Make it inside a running event loop. The receiver is only ever called from that loop."""

    def __init__(
        self, listen_config: ListenConfig, codec: Codec, receiver: Receiver, counters: Counters
    ) -> None:
        self.run = ""  # goes in every frame
        self._name = listen_config.name
        self._keyring = listen_config.keyring
        self._codec = codec
        self._receiver = receiver
        self._counters = counters
        self._loop = asyncio.get_running_loop()
        self._links: dict[tuple[str, str], Link] = {}  # by peer and address
        self._idle_rounds: dict[tuple[str, str], int] = {}
        self._watches: dict[str, _Watch] = {}
        self._closely_watched: set[str] = set()
        self._agreed: dict[str, int] = {}  # the version of the protocol, by peer
        self._given_list: set[str] = set()  # in this round of tidying
        _allow_many_files()
        self._context: Context = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, 4 * MAX_LINKS)
        self._context.setsockopt(zmq.LINGER, 0)
        self._resolver = Resolver()
        self._size_guard = SizeGuard(HARD_LIMIT_BYTES, self._on_endless_message)
        public = listen_config.advertise or Endpoint(listen_config.bind.host, 0)
        try:
            self._listener = Listener(
                self._context,
                listen_config.bind,
                self._keyring,
                counters,
                self._on_request,
                self._size_guard,
                is_named=public.ip is None,
            )
        except InputError:
            self._size_guard.close()
            self._context.destroy()
            raise
        self.address = str(Endpoint(public.host, public.port or self._listener.port))
        self._bound = str(Endpoint(listen_config.bind.host, self._listener.port))
        self._tidying = self._loop.call_later(_TIDY_EVERY_S, self._tidy)

    def log_address(self) -> None:
        text = f"Listening at {self._bound}."
        if self._bound != self.address:
            text += f" Others are told to use {self.address}."
        log.info(text, extra={"fields": {"address": self.address}})

    def send(
        self,
        to: str,
        address: str,
        packet: Packet | None = None,
        *,
        note: Note | None = None,
        clock: Reading | None = None,
    ) -> None:
        link = self._link(to, address)
        data = self._encode(to, packet, note, clock)
        if link and data:
            if link.send(data):
                self._counters.counts["frames_sent"] += 1
                self._counters.counts["bytes_sent"] += len(data)
            else:
                self._counters.counts["frames_unsent"] += 1

    def watch(self, addresses: Mapping[str, str], closely: Collection[str] = ()) -> None:
        """From now on, hold links to these peers and no others."""
        for peer, watch in list(self._watches.items()):
            if addresses.get(peer) != watch.address:
                self._watches.pop(peer).end_close_watch()
                self._link(peer, watch.address, dial=False)
        for peer, address in addresses.items():
            if peer not in self._watches:
                self._watches[peer] = _Watch(address)
                if link := self._link(peer, address):
                    link.reconsider()
                self._loop.call_soon(self._report, peer)
        before, self._closely_watched = self._closely_watched, set(closely)
        for peer in before | self._closely_watched:
            self._keep_close_watch(peer)

    def version_with(self, peer: str) -> int:
        """The version of the protocol that frames to this peer are written in."""
        return self._agreed.get(peer, self._codec.versions[0])

    def links_down(self) -> list[LinkDown]:
        """The latest report of each watched link that is down."""
        return [watch.reported for watch in self._watches.values() if watch.reported]

    def close(self) -> None:
        self._tidying.cancel()
        self.watch({})
        for link in self._links.values():
            link.close(_LAST_WORDS_MS)
        self._links.clear()
        self._listener.close()
        self._size_guard.close()
        self._context.term()

    # Links

    def _link(self, peer: str, address: str, *, dial: bool = True) -> Link | None:
        key = peer, address
        if key not in self._links:
            if not dial:
                return None
            try:
                if len(self._links) >= MAX_LINKS:
                    raise InputError(f"a process holds at most {MAX_LINKS:,} links.")
                self._links[key] = Link(
                    self._context,
                    peer,
                    address,
                    self._keyring,
                    self,
                    self._resolver,
                    self._size_guard,
                )
            except (InputError, zmq.ZMQError) as error:
                self._counters.trouble("failed_dials", f"Cannot dial {peer}: {error}")
                return None
        self._idle_rounds[key] = 0
        return self._links[key]

    def _keep_close_watch(self, peer: str) -> None:
        if watch := self._watches.get(peer):
            link = self._links.get((peer, watch.address))
            if not (link and link.is_connected and peer in self._closely_watched):
                watch.end_close_watch()
            elif watch.close_watch is None:
                watch.close_watch = link.open_close_watch(self)

    def _report(self, peer: str) -> None:
        if (watch := self._watches.get(peer)) is None:
            return
        link = self._links.get((peer, watch.address))
        state = link.state if link else ConnectionState.SILENT
        down = (
            None if state is ConnectionState.UP else LinkDown(peer, state is ConnectionState.DEAD)
        )
        if state is ConnectionState.DIALLING or down == watch.reported:
            return
        self._counters.counts["links_lost"] += watch.reported is None
        watch.reported = down
        fields = {"event": "link_down" if down else "link_up", "peer": peer}
        news = "down" if down else "up"
        if down and link and link.obstacle:
            news += f": {link.obstacle}"
        log.info(f"The link to {peer} at {watch.address} is {news}.", extra={"fields": fields})
        self._receiver.on_link(down or LinkUp(peer))

    def link_changed(self, link: Link) -> None:
        watch = self._watches.get(link.peer)
        if watch and link is watch.close_watch:
            if link.is_down:
                watch.end_close_watch()
                self._links[link.peer, watch.address].give_up()
            return
        if not link.is_connected:
            self._agreed.pop(link.peer, None)  # it may come back as another release
        if link.is_connected and self._keyring:
            self._sender_on(link)(None)  # the two compare editions of the allow-list
        self._keep_close_watch(link.peer)
        self._report(link.peer)

    def link_failed(self, link: Link, kind: str, why: str) -> None:
        self._counters.trouble(kind, f"Cannot reach {link.peer} at {link.address}: {why}")

    def _tidy(self) -> None:
        self._tidying = self._loop.call_later(_TIDY_EVERY_S, self._tidy)
        self._given_list.clear()
        self._size_guard.check_all()
        for key in list(self._links):
            watch = self._watches.get(key[0])
            if watch is None or watch.address != key[1]:
                self._idle_rounds[key] += 1
                if self._idle_rounds[key] >= _IDLE_ROUNDS:
                    del self._idle_rounds[key]
                    self._links.pop(key).close()
        if self._keyring and self._keyring.refresh():
            self._spread_list(self._keyring)

    # Frames

    def _encode(
        self, to: str, packet: Packet | None, note: Note | None, clock: Reading | None = None
    ) -> bytes | None:
        edition = self._keyring.edition if self._keyring else 0
        heading = self.version_with(to), self._codec.map_hash, self._name, to, self.run, edition
        try:
            return self._codec.encode(
                Frame(*heading, clock, packet, note, self._codec.versions[-1])
            )
        except BadFrame as error:
            self._counters.dropped(error.reason, f"it was for {to}, and {error}")
            return None

    def _decode(self, parts: list[zmq.Frame]) -> Frame:
        if len(parts) != 1:
            check_size(sum(map(len, parts)))
            raise BadFrame("malformed", f"it has {len(parts)} parts.")
        frame = self._codec.decode(parts[0].buffer, self._on_unknown_kind)
        if frame.to != self._name:
            raise BadFrame("wrong_address", f"{self.address} is {self._name}, not {frame.to}.")
        return frame

    def _on_endless_message(self, host: str) -> None:
        why = (
            f"its parts passed {HARD_LIMIT_BYTES:,} bytes, or it came in a flood, "
            f"so the connection with {host} was cut."
        )
        self._counters.dropped("oversized", why)

    def _on_unknown_kind(self, tag: str) -> None:
        why = f"its kind, {tag!r}, is from a later release. The rest of its packet was kept."
        self._counters.dropped("unknown_kind", why)

    def _agree(self, frame: Frame) -> int:
        version = min(max(frame.version, frame.newest_version), self._codec.versions[-1])
        if self._agreed.get(frame.sender) != version:
            self._agreed[frame.sender] = version
            evict_oldest(self._agreed, MAX_LINKS)
        return version

    def _on_request(self, parts: list[zmq.Frame]) -> None:
        connection = parts[0].bytes
        try:
            owner = self._owner_of(parts[-1])
            frame = self._decode(parts[1:])
            if owner not in (None, frame.sender):
                raise BadFrame("wrong_sender", f"{owner} claims to be {frame.sender}.")
        except BadFrame as error:
            self._counters.dropped(error.reason, str(error))
            self._listener.answer(connection, [REFUSED, error.reason.encode(), str(error).encode()])
            return

        def answer(note: Note | None) -> None:
            if data := self._encode(frame.sender, None, note):
                self._listener.answer(connection, [data])

        self._counters.counts["frames_received"] += 1
        watch = self._watches.get(frame.sender)
        if watch and watch.reported and (link := self._links.get((frame.sender, watch.address))):
            link.reconsider()
        if frame.version < self._agree(frame):
            answer(None)  # a bare frame tells the sender that it may use a newer version
        self._compare_lists(frame, answer)
        if frame.packet or frame.clock or (frame.note and not isinstance(frame.note, KeyList)):
            self._receiver.on_frame(frame)

    def link_answered(self, link: Link, parts: list[zmq.Frame]) -> None:
        if len(parts) == 3 and parts[0].bytes == REFUSED:
            reason, why = (part.bytes[:1000].decode(errors="replace") for part in parts[1:])
            self._hear_refusal(link, reason, why)
            return
        try:
            frame = self._decode(parts)
            if frame.sender != link.peer:
                raise BadFrame("wrong_sender", f"{link.peer} claims to be {frame.sender}.")
        except BadFrame as error:
            self._counters.dropped(error.reason, str(error))
            return
        self._agree(frame)
        self._compare_lists(frame, self._sender_on(link))

    def _hear_refusal(self, link: Link, reason: str, why: str) -> None:
        if reason == "wrong_version":
            oldest, newest = self._codec.versions[0], self._codec.versions[-1]
            if _REFUSAL_BY_VERSION_1 in why:
                why = f"{link.peer} speaks protocol version 1. {UPGRADE_STEP}"
            elif oldest < newest and f"speaks protocol version {oldest}," in why:
                if self.version_with(link.peer) != newest:  # which the next release still speaks
                    self._agreed[link.peer] = newest
                    self._sender_on(link)(None)
                return
            self._agreed.pop(link.peer, None)
        self._counters.trouble("refused_by_peers", f"{link.peer} refused a message: {why}")
        self._receiver.on_refusal(link.peer, reason, why)

    def _sender_on(self, link: Link) -> Callable[[Note | None], None]:
        def send(note: Note | None) -> None:
            if data := self._encode(link.peer, None, note):
                link.send(data)

        return send

    # Keys

    def _owner_of(self, part: zmq.Frame) -> str | None:
        """A key is admitted at the handshake, and may have been revoked since."""
        if self._keyring is None:
            return None
        owner = self._keyring.name_of(str(part.get("User-Id")).encode())
        if owner is None:
            raise BadFrame("revoked_key", "its key is no longer on the allow-list.")
        return owner

    def _compare_lists(self, frame: Frame, answer: Callable[[Note | None], None]) -> None:
        """Whoever has the newer list sends it. A bare frame tells the sender's edition."""
        keyring = self._keyring
        if keyring is None:
            return
        if isinstance(frame.note, KeyList) and keyring.adopt(frame.note.signed):
            self._spread_list(keyring)
        if frame.keys_edition < keyring.edition and frame.sender not in self._given_list:
            self._given_list.add(frame.sender)
            answer(KeyList(keyring.signed_list()))
        elif frame.keys_edition > keyring.edition or isinstance(frame.note, KeyList):
            answer(None)

    def _spread_list(self, keyring: CurveKeys) -> None:
        fields = {"event": "allow_list", "edition": keyring.edition}
        log.info(f"The allow-list is at edition {keyring.edition}.", extra={"fields": fields})
        self._given_list.clear()
        for link in list(self._links.values()):
            if link.peer_key != keyring.key_of(link.peer):
                link.dial()
            elif link.is_connected:
                self._sender_on(link)(None)


def _allow_many_files() -> None:
    """Each link takes four descriptors, and the usual limit is 1,024 or less."""
    import resource  # here, so that the study commands can import this module on Windows

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 6 * MAX_LINKS if hard == resource.RLIM_INFINITY else min(6 * MAX_LINKS, hard)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
