"""Finds and keeps a unit's neighbours: the units whose Voronoi cells touch its own.

There are two diagrams. *Links* has every unit on duty, and routes calls and bids. *Cover* has the
idle units of one type, at their posts. A unit keeps a link to its neighbours in either. Of several
units at one vertex, the lowest id has the cell, and the others are its neighbours only.

Units exchange one message, `Hello`, with the sender's place and its list of neighbours. Cells are
worked out only from what peers have said of themselves. A unit that is only named in a peer's list
is greeted if it would be a neighbour there, and counts once it has answered. A unit that moves
tells its neighbours, and they answer only if it seems to have missed someone (`borders.py`).

A unit that drops a link greets the nearest of that peer's neighbours, unless they share one. So a
new unit finds its place from any first contact, and dropping links does not split the network. If
two units disagree on being neighbours, they greet again at growing gaps (an *audit*), and the link
lasts while either insists on it.

A silent peer keeps its cells for `post_patience_s`. It is sent only pings, and messages go round it
to its own neighbours. A peer that is dead, or silent for longer, is *lost*: this unit greets all of
its last list, and pings it for a day, so that the sides of a healed partition merge.

Invariants:
- A unit is a peer while this one lists it, or it insists on the link, or for a moment longer.
- Whoever drops a peer that lists it says so, with the list that shows why.
- Wherever two units disagree, or an answer is due, an audit is planned.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

from msgspec import structs

from ....wire.messages import Hello, Hop, PeerInfo
from ..context import Context
from .borders import BorderCheck
from .former_peers import FormerPeers
from .gossip import Gossip, nearest_to
from .greetings import Delivery, Greetings
from .local_cell import LocalCell

_UNSETTLED_S = 10.0  # after a start or a fault, lists are passed on quickly for this long
_GATHERING_S = 1.5
_LAST_AUDIT_S = 64.0
_LATE_MOVE_S = 30.0  # by then, a peer's move that only others have heard of must have been lost


@dataclass(slots=True)
class Peer:
    site: PeerInfo
    edition: tuple[int, int]
    neighbours: tuple[PeerInfo, ...] = ()
    heard_s: float = 0.0  # when that list came
    lists_me: bool = False
    insists: bool = False  # on the link, though this unit has said that they are no neighbours
    is_insisted_on: bool = False  # by this unit, in the same way
    note: str = ""


@dataclass(slots=True)
class Changes:
    """What the other parts need to hear of."""

    linked: list[str] = field(default_factory=list)
    unlinked: list[str] = field(default_factory=list)
    gone: list[str] = field(default_factory=list)  # lost, restarted or off duty
    introduced: list[str] = field(default_factory=list)  # just greeted, or linked ungreeted
    answered: list[str] = field(default_factory=list)
    has_new_note: bool = False  # of some peer's rule


class Overlay:
    def __init__(self, context: Context) -> None:
        self.site = PeerInfo(
            unit=context.name,
            version=(context.incarnation, 0),
            address=context.address,
            vertex=None,
            post=None,
            unit_type=context.unit_type.name,
        )
        self.peers: dict[str, Peer] = {}  # after `refresh`, exactly the neighbours
        self.silent = context.channel.muted  # peers that do not answer, but keep their cells
        # Links ignores closures, so that its times stay lower bounds for the search for offers.
        self.links = LocalCell(context, heeds_closures=False)
        self.cover = LocalCell(context, heeds_closures=True)
        self.former_peers = FormerPeers(context)
        self.awaited: dict[str, PeerInfo] = {}  # greeted, and yet to answer
        self.note = ""  # of its own rule
        self.is_stale = False
        self._has_shifted = False  # some site or listing has changed since the last refresh
        self._context = context
        self._changes = Changes()
        self._linked: set[str] = set()
        self._listed: frozenset[str] = frozenset()
        self._gossip = Gossip(context, self._is_stranger)
        self._greetings = Greetings(context)
        self._borders = BorderCheck(self._border_with)
        self._edition = 0  # of its greetings
        self._has_moved = False
        self._audits = 0  # in a row
        self._met_s = context.now.network_s  # when it last gained a peer
        self._unsettled_until_s = context.now.network_s + _UNSETTLED_S

    @property
    def is_unsettled(self) -> bool:
        return self._context.now.network_s < self._unsettled_until_s

    def check(self) -> None:
        assert not self.is_stale, "the cells follow from all that has been heard"
        assert self.silent <= self.peers.keys(), "only a neighbour is waited for"
        assert self.site.unit not in self.peers, "a unit is not its own neighbour"
        assert self.site.vertex is not None or not self.peers, "a unit off duty has no links"
        assert self.peers.keys().isdisjoint(self.former_peers.lost), "no neighbour counts as lost"

    def move(self, vertex: int | None, post: int | None, slack_ms: int | None = None) -> None:
        site = self.site
        slack_ms = site.slack_ms if slack_ms is None else slack_ms
        if (vertex, post, slack_ms) == (site.vertex, site.post, site.slack_ms):
            return
        version = site.version[0], site.version[1] + 1
        self.site = structs.replace(
            site, version=version, vertex=vertex, post=post, slack_ms=slack_ms
        )
        if site.vertex is None:
            self._unsettle()
        if site.post is None or post is None:
            self._gossip.end_search()
        self.is_stale = self._has_shifted = self._has_moved = True
        delivery = Delivery.PROMPT if vertex is None else Delivery.LAZY
        for other in (*(peer.site for peer in self.peers.values()), *self.awaited.values()):
            self._greetings.owe(other, delivery)

    def publish(self, note: str) -> None:
        self.note, self.is_stale = note, True
        for peer in self.peers.values():
            self._greetings.owe(peer.site, Delivery.LAZY)

    def change_speeds(self) -> None:
        self.links.forget_speeds()
        self.cover.forget_speeds()
        self._ask_peers()

    def greet(self, site: PeerInfo, delivery: Delivery = Delivery.LAZY) -> None:
        if site.unit not in (self.site.unit, *self.silent) and site.unit not in self.awaited:
            self.awaited[site.unit] = site
            self._greetings.owe(site, delivery, wants_reply=True)
            if site.unit not in self.peers:
                self._changes.introduced.append(site.unit)
            self.is_stale = True

    def tell(self, unit: str) -> None:
        """Send a peer the present list, unless it has it."""
        peer = self.peers[unit]
        if self._greetings.list_told_to(unit) != self._list():
            self._greetings.owe(peer.site, Delivery.LAZY)
            self.is_stale = True

    def receive(self, hello: Hello) -> None:
        site, unit = hello.site, hello.site.unit
        edition = site.version[0], hello.edition
        peer = self.peers.get(unit)
        known = peer or self.former_peers.former.get(unit)
        is_fresh = known is None or known.edition < edition
        was_greeted = is_fresh and self.awaited.pop(unit, None) is not None
        self.is_stale = True
        if hello.wants_reply and not was_greeted:  # greetings that cross answer each other
            self._greetings.owe(site, Delivery.ONCE)
        self._gossip.hear([s for s in hello.neighbours + hello.former if s.unit not in self.peers])
        for other in hello.neighbours:
            if self._has_missed(other):
                ask = partial(self._ask_if_missed, other)
                self._context.within(("missed", other.unit), _LATE_MOVE_S, ask)
        if not is_fresh:
            return
        if self.former_peers.remove(unit):
            self._unsettle()
        if peer and (peer.edition[0] < edition[0] or site.vertex is None):
            self._changes.gone.append(unit)
            self._linked.discard(unit)
            self._unsettle()
            self._greetings.forget(unit)
            peer = None
        if peer is None:
            peer = self.peers[unit] = Peer(site, edition)
            self._met_s, self._has_shifted = self._context.now.network_s, True
            if not was_greeted:
                self._changes.introduced.append(unit)
            if hello.lists_you and not (was_greeted or hello.wants_reply):
                self._greetings.owe(site, Delivery.LAZY)  # its idea of this unit may be old
        elif hello.lists_you and (hello.wants_reply or not peer.lists_me):
            self._changes.answered.append(unit)  # it may have dropped this unit meanwhile
        standing = site.version, hello.lists_you, hello.insists
        self._has_shifted |= standing != (peer.site.version, peer.lists_me, peer.insists)
        peer.site, peer.edition, peer.neighbours = site, edition, hello.neighbours
        self._changes.has_new_note |= peer.note != hello.note
        peer.heard_s, peer.note = self._context.now.network_s, hello.note
        peer.lists_me, peer.insists = hello.lists_you, hello.insists
        peer.is_insisted_on &= not hello.lists_you
        self._borders.hear(hello)

    def in_reach(self) -> dict[str, PeerInfo]:
        """The peers that answer, and in place of each silent one, its other neighbours."""
        sites = {
            site.unit: site for unit in sorted(self.silent) for site in self.peers[unit].neighbours
        }
        for unit in (self.site.unit, *self.former_peers.lost) if sites else ():
            sites.pop(unit, None)
        sites |= {unit: peer.site for unit, peer in self.peers.items()}
        return {u: s for u, s in sites.items() if u not in self.silent and s.vertex is not None}

    def silent_peer_before(self, unit: str) -> str | None:
        """If the unit is in reach only because a peer is silent."""
        for name in () if unit in self.peers else sorted(self.silent):
            if any(site.unit == unit for site in self.peers[name].neighbours):
                return name
        return None

    def silence(self, unit: str) -> None:
        """It may be in a tunnel, so no cell changes until `post_patience_s` has passed."""
        context, site = self._context, self.peers[unit].site
        self.silent.add(unit)
        self.awaited.pop(unit, None)
        self.is_stale = True
        context.channel.reachability.lose(Hop(unit, site.address), context.now.network_s)
        patience_s = context.rules.positioning.post_patience_s
        context.within(("silent", unit), patience_s, partial(self.lose, unit))

    def hear_again(self, unit: str) -> None:
        self._end_silence(unit)
        self.greet(self.peers[unit].site, Delivery.PROMPT)
        self._changes.introduced.append(unit)

    def _end_silence(self, unit: str) -> None:
        self.silent.discard(unit)
        self._context.network_timers.cancel(("silent", unit))

    def lose(self, unit: str, untold_at: str | None = None) -> None:
        """Give up on a unit, and ping it from now on.

        `untold_at` is its address if a `Hello` did not reach it. It may then not know that it has
        been dropped, so it is pinged even if it was no neighbour.
        """
        peer, greeted = self.peers.pop(unit, None), self.awaited.pop(unit, None)
        self._end_silence(unit)
        self._greetings.cancel(unit)
        self._borders.forget(unit)
        self.is_stale = self._has_shifted = True
        if site := peer.site if peer else greeted:
            self.former_peers.add_lost(site)
        elif untold_at and unit not in self.former_peers.lost:
            self.former_peers.add_lost(PeerInfo(unit, (0, 0), untold_at, None, None))
        if peer:
            self._changes.gone.append(unit)
            self._ask_peers()
            for other in peer.neighbours:  # their places in its list may be old
                if other.unit not in self.former_peers.lost:
                    self.greet(other, Delivery.PROMPT)

    def refresh(self) -> Changes:
        """Work out the cells from all that has been heard, and send the greetings that follow."""
        if self._has_shifted:
            self._find_cells()
        if self._has_moved:
            self._look_around()
        self._follow_gossip()
        if not (self.awaited or (self.links.is_proven and self.cover.is_proven)):
            self._prove_cells()
        if self._has_shifted:
            self._list_neighbours()
        if self._borders.unchecked and not self.awaited:
            self._compare_borders()
        if self._greetings.owed:
            self._send_greetings()
        changes, self._changes = self._changes, Changes()
        if self._linked != self.peers.keys():
            changes.linked = sorted(self.peers.keys() - self._linked)
            changes.unlinked = sorted(self._linked - self.peers.keys())
            self._linked = set(self.peers)
        if self._has_shifted or bool(self.awaited) != ("answers" in self._context.network_timers):
            self._plan_upkeep()
        self.is_stale = self._has_shifted = self._has_moved = False
        return changes

    def _find_cells(self) -> None:
        vertices, posts = {}, {}
        for unit, peer in self.peers.items():
            if peer.site.vertex is not None:
                vertices[unit] = peer.site.vertex
                if (post := self.post_of(peer.site)) is not None:
                    posts[unit] = post
        self.links.update(self.site.vertex, vertices)
        self.cover.update(self.post_of(self.site), posts)

    def post_of(self, site: PeerInfo) -> int | None:
        """In this unit's Cover diagram. A type that keeps to its stations has none."""
        kind = self._context.unit_type
        return site.post if kind.repositions and site.unit_type == kind.name else None

    def heard_of(self) -> list[PeerInfo]:
        """The newest word of each peer, and of each other unit that a peer lists."""
        former, newest = self.former_peers.former, dict[str, PeerInfo]()
        for peer in self.peers.values():
            for site in peer.neighbours:
                known = newest.get(site.unit) or (site.unit in former and former[site.unit].site)
                newest[site.unit] = known if known and known.version > site.version else site
        newest.update((unit, peer.site) for unit, peer in self.peers.items())
        newest.pop(self.site.unit, None)
        return list(newest.values())

    def who_is_idle(self) -> dict[str, bool]:
        """Of the peers, and those that were peers a moment ago or have been lost."""
        former = self.former_peers
        known = {unit: one.site.post is not None for unit, one in former.former.items()}
        known.update(dict.fromkeys(former.lost, False))
        return known | {unit: peer.site.post is not None for unit, peer in self.peers.items()}

    def _is_searching(self) -> bool:
        is_unsettled = self.cover.cell is not None and self.is_unsettled
        return self._gossip.must_search(is_alone=self.cover.is_alone, is_unsettled=is_unsettled)

    def _look_around(self) -> None:
        """After a move. With no cell to compare, a unit needs its peers' present lists."""
        if self._is_searching() or not (self.links.is_proven and self.cover.is_proven):
            for peer in self.peers.values():
                self.greet(peer.site)

    def _follow_gossip(self) -> None:
        gossip = self._gossip
        strangers = gossip.take_strangers()
        to_greet = list(filter(self._would_border, strangers))
        if to_greet and not (self.is_unsettled or self._audits):
            to_greet = gossip.ration(self.site, to_greet, 0 if self.awaited else 1)
        for site in to_greet:
            self.greet(site)
        if self._is_searching():
            gossip.note_for_search(self.peers, strangers)
            for site in [] if self.awaited else gossip.search_farther():
                self.greet(site)

    def _has_missed(self, gossip: PeerInfo) -> bool:
        peer = self.peers.get(gossip.unit)
        return peer is not None and peer.site.version < gossip.version

    def _ask_if_missed(self, gossip: PeerInfo) -> None:
        if self._has_missed(gossip):
            self.greet(gossip, Delivery.PROMPT)

    def _is_stranger(self, site: PeerInfo) -> bool:
        unit = site.unit
        return not (
            unit in self.peers
            or unit in self.awaited
            or unit == self.site.unit
            or self.former_peers.knows_better(site)
        )

    def _would_border(self, site: PeerInfo) -> bool:
        return self.links.would_border(site.unit, site.vertex) or self.cover.would_border(
            site.unit, self.post_of(site)
        )

    def _prove_cells(self) -> None:
        """Search farther only when no answer is on its way that might close the cell."""
        context = self._context
        while not self.awaited and not (self.links.is_proven and self.cover.is_proven):
            # While a fleet starts, more units are about to turn up.
            wait_s = min(self._met_s + _GATHERING_S, context.started_s + _UNSETTLED_S)
            if wait_s > context.now.network_s:
                context.network_timers.set("prove", wait_s + 0.001, self._mark_stale)
                return
            (self.cover if self.links.is_proven else self.links).grow()
            self._has_shifted = True
            known = [site for peer in self.peers.values() for site in peer.neighbours]
            for site in known + self.former_peers.just_left():
                if self._is_stranger(site) and self._would_border(site):
                    self.greet(site)

    def _mark_stale(self) -> None:
        self.is_stale = True

    def _list_neighbours(self) -> None:
        if self.links.is_proven and self.cover.is_proven:
            listed = self.links.neighbours | self.cover.neighbours
        else:
            listed = frozenset(u for u, peer in self.peers.items() if peer.site.vertex is not None)
        self._listed = listed
        for unit, peer in list(self.peers.items()):
            is_listed = unit in listed
            peer.insists &= not is_listed
            has_changed = self._greetings.has_listed(unit) != is_listed
            if has_changed and (is_listed or peer.insists or peer.is_insisted_on):
                self._greetings.owe_unless_answering(peer.site)
            # Both ends usually find out at once, so the lower name speaks first.
            may_wait = peer.lists_me and has_changed and unit < self.site.unit
            may_wait &= not (self._audits or unit in self._greetings.owed)
            if not (is_listed or ((may_wait or peer.insists) and self.site.vertex is not None)):
                self._drop(peer)

    def _drop(self, peer: Peer) -> None:
        unit = peer.site.unit
        if peer.lists_me:
            self._greetings.owe_unless_answering(peer.site)
        self._greetings.forget(unit)
        self._borders.forget(unit)
        del self.peers[unit]
        self.former_peers.add_former(peer.site, peer.edition)
        if unit in self.silent:  # it does not know that it has been dropped, so it is looked for
            self._end_silence(unit)
            self._greetings.cancel(unit)
            self.former_peers.add_lost(peer.site)
        is_bridged = any(site.unit in self._listed for site in peer.neighbours)
        if self.links.cell and not is_bridged:
            self._step_closer(nearest_to(self.links.cell, (peer.site, *peer.neighbours)))

    def _border_with(self, unit: str) -> int | None:
        links, cover = self.links, self.cover
        if not (links.is_proven and cover.is_proven):
            return None
        return links.border_with(unit) + 3 * cover.border_with(unit)

    def _compare_borders(self) -> None:
        listed = [unit for unit in self.peers if unit in self._listed]
        is_empty = any(cell and not cell.shape.size for cell in (self.links.cell, self.cover.cell))
        for unit, hello in self._borders.in_doubt(listed, self.site, is_empty=is_empty):
            peer = self.peers[unit]
            known: set[str] = set()  # unless it has just spoken: it may have dropped units since
            if hello:
                known = {unit, *(site.unit for site in peer.neighbours), *hello.greeted}
            if hello and hello.border is None:  # it has only greeted, and perhaps has the list
                told = self._greetings.list_told_to(unit)
                known.update(site.unit for site in self._list() if site in told)
            if not self._listed <= known:
                self._greetings.owe(peer.site, Delivery.LAZY)

    def _list(self) -> tuple[PeerInfo, ...]:
        return tuple([peer.site for unit, peer in self.peers.items() if unit in self._listed])

    def _send_greetings(self) -> None:
        self._edition += 1
        peers, listed, neighbours = self.peers, self._listed, self._list()
        unlisted = [peer.site for unit, peer in peers.items() if unit not in listed]
        former = (*self.former_peers.just_left(), *unlisted)
        greeted = tuple([unit for unit in self.awaited if unit not in peers])

        def hello_for(unit: str, wants_reply: bool) -> Hello:
            return Hello(
                site=self.site,
                edition=self._edition,
                neighbours=neighbours,
                former=former,
                wants_reply=wants_reply,
                lists_you=unit in listed or unit in greeted,
                border=self._borders.to_tell(unit) if unit in peers else None,
                greeted=greeted,
                insists=unit in listed and peers[unit].is_insisted_on,
                note=self.note,
            )

        self._greetings.send(hello_for)

    def _step_closer(self, nearest: PeerInfo) -> None:
        """Trade a dropped link for one to a nearer unit, so that the overlay never splits."""
        former = self.former_peers.former.get(nearest.unit)
        has_just_answered = former and former.left_s > self._context.now.network_s - _UNSETTLED_S
        if not has_just_answered and self._is_stranger(nearest):
            self.greet(nearest)

    def _ask_peers(self) -> None:
        self._unsettle()
        self.is_stale = self._has_shifted = True
        for unit, peer in self.peers.items():
            if unit not in self.silent:
                self.awaited[unit] = peer.site
                self._greetings.owe(peer.site, Delivery.PROMPT, wants_reply=True)

    def _unsettle(self) -> None:
        if not self.is_unsettled:
            self._gossip.end_search()
        self._unsettled_until_s = self._context.now.network_s + _UNSETTLED_S

    def _disagreeing(self) -> list[str]:
        heard = ((u, peer) for u, peer in self.peers.items() if u not in self.silent)
        return [unit for unit, peer in heard if peer.lists_me != (unit in self._listed)]

    def _plan_upkeep(self) -> None:
        context, channel = self._context, self._context.channel
        if self.is_unsettled:
            context.within("list", channel.retry_s, self._tell_all)
        if self.awaited:
            context.within("answers", channel.timeout_s / 2, self._ask_again)
        else:
            context.network_timers.cancel("answers")
        if self._disagreeing():
            wait_s = min(channel.timeout_s / 2 * 2**self._audits, _LAST_AUDIT_S)
            context.within("audit", wait_s, self._audit)
        else:
            self._audits = 0
            context.network_timers.cancel("audit")

    def _tell_all(self) -> None:
        for unit in self.peers:
            self.tell(unit)

    def _audit(self) -> None:
        """Ask again, ever more rarely, where two units disagree on being neighbours."""
        self._audits = min(self._audits + 1, 8)
        for unit in self._disagreeing():
            peer = self.peers[unit]
            if unit in self._listed or peer.insists:
                self.awaited[unit] = peer.site
                peer.is_insisted_on |= unit in self._listed
        self._ask_again()

    def _ask_again(self) -> None:
        self.is_stale = self._has_shifted = True
        for site in self.awaited.values():
            if not self._context.channel.is_retrying(site.unit):  # or the tries would pile up
                self._greetings.owe(site, Delivery.PROMPT, wants_reply=True)
