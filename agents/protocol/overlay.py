"""Finding and keeping a unit's Voronoi neighbours.

Cells are worked out only from what peers have said of themselves. A unit that is merely heard of,
in a peer's list, is greeted if it would be a neighbour there, and counts once it has answered.
Two units are linked while either lists the other.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from math import cos, radians

from msgspec import structs

from ...core.kernel.constants import UNREACHED_MS
from ...wire.messages import Hello, PeerInfo
from .context import Context
from .former_peers import FormerPeers
from .local_cell import LocalCell

_UNSETTLED_S = 10.0  # after a start or a fault, lists are passed on quickly for this long
_QUIET_LIST_S = 1800.0
_GATHERING_S = 1.5
_SEARCH_LIMIT = 64


@dataclass(slots=True)
class Peer:
    site: PeerInfo
    edition: tuple[int, int]
    neighbours: tuple[PeerInfo, ...]
    lists_me: bool
    told_listed: bool = False  # what the last greeting to it said
    told_edition: int = -1  # of the list, in that greeting
    told_members: int = -1


@dataclass(slots=True)
class Changes:
    """What the other parts need to hear of."""

    linked: list[str] = field(default_factory=list)
    unlinked: list[str] = field(default_factory=list)
    gone: list[str] = field(default_factory=list)  # lost, restarted or off duty
    answered: list[str] = field(default_factory=list)


class Overlay:
    def __init__(self, context: Context) -> None:
        self.site = PeerInfo(
            unit=context.name,
            version=(context.incarnation, 0),
            address=context.address,
            vertex=None,
            post=None,
        )
        self.peers: dict[str, Peer] = {}  # after `refresh`, exactly the neighbours
        self.links = LocalCell(context)
        self.cover = LocalCell(context)
        self.former_peers = FormerPeers(context, self._call_out)
        self.awaited: dict[str, PeerInfo] = {}  # greeted, and yet to answer
        self.is_stale = False
        self._has_shifted = False  # some site or listing has changed since the last refresh
        self._context = context
        self._changes = Changes()
        self._linked: set[str] = set()
        self._listed: frozenset[str] = frozenset()
        self._gossip: list[PeerInfo] = []
        self._owed: dict[str, tuple[str, bool]] = {}  # address, and whether a reply is wanted
        self._searched: set[str] | None = None  # while looking for any other idle unit
        self._unsearched: dict[str, PeerInfo] = {}
        self._greetings = self._list_edition = self._members_edition = 0
        self._met_s = context.now.network_s  # when it last gained a peer
        self._unsettled_until_s = context.now.network_s + _UNSETTLED_S

    @property
    def is_unsettled(self) -> bool:
        return self._context.now.network_s < self._unsettled_until_s

    def check(self) -> None:
        assert not self.is_stale, "the cells follow from all that has been heard"
        assert self.site.unit not in self.peers, "a unit is not its own neighbour"
        assert self.site.vertex is not None or not self.peers, "a unit off duty has no links"
        assert self.peers.keys().isdisjoint(self.former_peers.lost), "no neighbour counts as lost"

    def move(self, vertex: int | None, post: int | None) -> None:
        site = self.site
        if (vertex, post) == (site.vertex, site.post):
            return
        version = site.version[0], site.version[1] + 1
        self.site = structs.replace(site, version=version, vertex=vertex, post=post)
        if site.vertex is None:
            self._unsettle()
        if site.post is None or post is None:
            self._searched, self._unsearched = None, {}
        # Leaving the cover diagram makes no new neighbour, so it needs no answer.
        has_arrived = vertex is not None and (vertex != site.vertex or post is not None)
        self._greet_peers(wants_reply=has_arrived)

    def change_speeds(self) -> None:
        self.links.forget_speeds()
        self.cover.forget_speeds()
        self._unsettle()
        self._greet_peers(wants_reply=True)

    def greet(self, site: PeerInfo) -> None:
        if site.unit != self.site.unit and site.unit not in self.awaited:
            self.awaited[site.unit] = site
            self._owed[site.unit] = site.address, True
            self.is_stale = True

    def tell(self, unit: str) -> None:
        """Send a peer the present list, unless it has it."""
        peer = self.peers[unit]
        if peer.told_edition != self._list_edition:
            self._owed.setdefault(unit, (peer.site.address, False))
            self.is_stale = True

    def receive(self, hello: Hello) -> None:
        site, unit = hello.site, hello.site.unit
        edition = site.version[0], hello.edition
        peer = self.peers.get(unit)
        known = peer or self.former_peers.former.get(unit)
        self.is_stale = True
        if hello.wants_reply:
            self._owed.setdefault(unit, (site.address, False))
            self._changes.answered.append(unit)
        self._gossip += hello.neighbours
        self._gossip += hello.former
        if known and known.edition >= edition:
            return
        self.awaited.pop(unit, None)
        if self.former_peers.remove(unit):
            self._unsettle()
        if peer and (peer.edition[0] < edition[0] or site.vertex is None):
            self._changes.gone.append(unit)
            self._linked.discard(unit)
            peer = None
        lists_me = any(other.unit == self.site.unit for other in hello.neighbours)
        if peer is None or peer.site.version != site.version or peer.lists_me != lists_me:
            self._has_shifted = True
        if peer is None:
            self.peers[unit] = Peer(site, edition, hello.neighbours, lists_me)
            self._met_s = self._context.now.network_s
            if lists_me:  # it may have an old idea of where this unit is
                self._owed.setdefault(unit, (site.address, False))
        else:
            self._list_edition += peer.site.version != site.version
            peer.site, peer.edition = site, edition
            peer.neighbours, peer.lists_me = hello.neighbours, lists_me

    def lose(self, unit: str) -> None:
        peer, greeted = self.peers.pop(unit, None), self.awaited.pop(unit, None)
        self._owed.pop(unit, None)
        self.is_stale = self._has_shifted = True
        if site := peer.site if peer else greeted:
            self.former_peers.add_lost(site)
        if peer:
            self._changes.gone.append(unit)
            self._unsettle()
            self._greet_peers(wants_reply=True)
            for other in peer.neighbours:  # their places in its list may be old
                if other.unit not in self.former_peers.lost:
                    self.greet(other)

    def refresh(self) -> Changes:
        """Work out the cells from all that has been heard, and send the greetings that follow."""
        if self._has_shifted:
            self._find_cells()
        self._follow_gossip()
        if not (self.awaited or (self.links.is_proven and self.cover.is_proven)):
            self._prove_cells()
        if self._has_shifted:
            self._list_neighbours()
            self._drop_strangers()
        if self._owed:
            self._send_greetings()
        changes, self._changes = self._changes, Changes()
        if self._linked != self.peers.keys():
            changes.linked = sorted(self.peers.keys() - self._linked)
            changes.unlinked = sorted(self._linked - self.peers.keys())
            self._linked = set(self.peers)
        if self._has_shifted or bool(self.awaited) != ("audit" in self._context.network_timers):
            self._plan_upkeep()
        self.is_stale = self._has_shifted = False
        return changes

    def card(self) -> Hello:
        """A greeting for an acknowledgement to ride on, when it goes to a non-neighbour."""
        return self._hello(wants_reply=False)

    def _find_cells(self) -> None:
        vertices, posts = {}, {}
        for unit, peer in self.peers.items():
            if peer.site.vertex is not None:
                vertices[unit] = peer.site.vertex
                if peer.site.post is not None:
                    posts[unit] = peer.site.post
        self.links.update(self.site.vertex, vertices)
        self.cover.update(self.site.post, posts)

    def _follow_gossip(self) -> None:
        peers, name = self.peers, self.site.unit
        heard_of = [site for site in self._gossip if site.unit not in peers and site.unit != name]
        self._gossip = []
        for site in heard_of:
            if self._would_border(site) and self._is_stranger(site):
                self.greet(site)
        if self.cover.is_alone:
            self._search_for_idle([site for site in heard_of if self._is_stranger(site)])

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
            site.unit, site.post
        )

    def _search_for_idle(self, strangers: list[PeerInfo]) -> None:
        """With only busy units around, greet outward until an idle one turns up."""
        searched = self._searched = self._searched or set()
        searched.update(self.peers)
        self._unsearched.update((site.unit, site) for site in strangers)
        if self.awaited:
            return
        sites = [site for unit, site in self._unsearched.items() if unit not in searched]
        self._unsearched = {}
        for site in [site for site in sites if site.post is not None] or sites:
            if len(searched) < _SEARCH_LIMIT:
                searched.add(site.unit)
                self.greet(site)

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
        if listed != self._listed:
            self._list_edition += 1
            self._members_edition += not listed <= self._listed
            self._listed = listed
        for unit, peer in self.peers.items():
            if peer.told_listed != (unit in listed):
                self._owed.setdefault(unit, (peer.site.address, False))

    def _drop_strangers(self) -> None:
        is_off_duty = self.site.vertex is None
        for unit in [unit for unit in self.peers if unit not in self._listed]:
            peer = self.peers[unit]
            if is_off_duty or not peer.lists_me:
                del self.peers[unit]
                self.former_peers.add_former(peer.site, peer.edition)
                if not is_off_duty:
                    self._step_closer(peer)

    def _step_closer(self, dropped: Peer) -> None:
        """Trade a dropped link for one to a nearer unit, so that the overlay never splits."""
        nearest = min((dropped.site, *dropped.neighbours), key=self._separation)
        former = self.former_peers.former.get(nearest.unit)
        has_just_answered = former and former.left_s > self._context.now.network_s - _UNSETTLED_S
        if not has_just_answered and self._is_stranger(nearest):
            self.greet(nearest)

    def _separation(self, site: PeerInfo) -> tuple[int, float, str]:
        cell, here = self.links.cell, self.site.vertex
        if cell is None or here is None or site.vertex is None:
            return UNREACHED_MS + 1, 0.0, site.unit
        travel_ms = cell.router.times_to(here, [site.vertex], 2 * cell.radius_ms)[0]
        crow_flight = self.crow_flight(site.vertex, here) if travel_ms == UNREACHED_MS else 0.0
        return travel_ms, crow_flight, site.unit

    def crow_flight(self, vertex: int, other: int) -> float:
        """Orders pairs of vertices by their straight-line distance."""
        graph = self._context.router.graph
        (lat, lon), (other_lat, other_lon) = graph.position(vertex), graph.position(other)
        return (lat - other_lat) ** 2 + ((lon - other_lon) * cos(radians(lat))) ** 2

    def _greet_peers(self, *, wants_reply: bool) -> None:
        self.is_stale = self._has_shifted = True
        for unit, peer in self.peers.items():
            if wants_reply:
                self.awaited[unit] = peer.site
            self._owed[unit] = peer.site.address, unit in self.awaited
            peer.told_edition = -1

    def _hello(self, *, wants_reply: bool) -> Hello:
        self._greetings += 1
        listed: list[PeerInfo] = []
        former = self.former_peers.just_left()
        for unit, peer in self.peers.items():
            (listed if unit in self._listed else former).append(peer.site)
        return Hello(
            site=self.site,
            edition=self._greetings,
            neighbours=tuple(listed),
            former=tuple(former),
            wants_reply=wants_reply,
        )

    def _send_greetings(self) -> None:
        """A plain answer needs no acknowledgement, since the asker asks again if none comes."""
        hello = self._hello(wants_reply=False)
        asking = structs.replace(hello, wants_reply=True)
        for unit, (address, wants_reply) in self._owed.items():
            peer, is_listed = self.peers.get(unit), unit in self._listed
            is_plain = (
                peer is not None
                and not wants_reply
                and unit in self._changes.answered
                and peer.told_edition >= 0
                and peer.told_listed == is_listed
            )
            message = asking if wants_reply else hello
            self._context.channel.send(unit, address, message, reliable=not is_plain)
            if peer:
                peer.told_listed = is_listed
                peer.told_edition, peer.told_members = self._list_edition, self._members_edition
        self._owed.clear()

    def _call_out(self, lost: PeerInfo) -> None:
        if self.site.vertex is not None:
            hello = self._hello(wants_reply=True)
            self._context.channel.send(lost.unit, lost.address, hello, reliable=False)

    def _unsettle(self) -> None:
        self._unsettled_until_s = self._context.now.network_s + _UNSETTLED_S

    def _plan_upkeep(self) -> None:
        """Greetings that answer a move carry the lists. Only after a fault are they pressed on."""
        context, channel = self._context, self._context.channel
        has_new_member = has_news = is_lopsided = False
        for unit, peer in self.peers.items():
            has_new_member |= peer.told_members != self._members_edition
            has_news |= peer.told_edition != self._list_edition
            is_lopsided |= peer.lists_me != (unit in self._listed)
        if has_news and self.is_unsettled:
            context.within("list", channel.retry_s, self._tell_all)
        elif has_new_member:
            context.within("list", _QUIET_LIST_S, self._tell_all)
        elif not self.is_unsettled:
            context.network_timers.cancel("list")
        if is_lopsided or self.awaited:
            context.within("audit", channel.timeout_s / 2, self._audit)
        else:
            context.network_timers.cancel("audit")

    def _tell_all(self) -> None:
        for unit in self.peers:
            self.tell(unit)

    def _audit(self) -> None:
        """Ask again where an answer is overdue, or two units disagree on being neighbours."""
        self.is_stale = True
        for unit, peer in self.peers.items():
            if peer.lists_me != (unit in self._listed):
                self.awaited[unit] = peer.site
        for unit, site in self.awaited.items():
            self._owed[unit] = site.address, True
