"""Moves an idle unit's post by the service-centre iteration, and sends the vehicle there.

Posts move at the speed of messages. The vehicle is told only once they have been still for a
moment, so that it drives once.

A step to the centre of its own cell improves cover whatever the neighbours do at the same time, so
it needs nobody's leave. A jump takes demand from neighbours, and is a gain only if they stay put:
the unit asks each to hold still, jumps once all consent, and releases them. A trade swaps two posts
to shorten the driving.

Invariants:
- A unit has at most one dealing at a time, and refuses others rather than wait. So two neighbours
  never jump at once, and there is no deadlock.
- A unit that holds still keeps its post, unless it is called away.
- Every dealing ends by a deadline. None delays a call.
"""

from __future__ import annotations

from enum import Enum, auto
from math import inf

from ...core.service_centre import Move, best_move, cover_loss_ms, first_post, trade_gain
from ...core.voronoi import Cell
from ...wire.messages import Consent, HoldStill, PeerInfo, Release, RequestId, Trade
from .context import Context
from .duty.orders import Orders
from .links.overlay import Overlay
from .states import StateMachine

PostMessage = HoldStill | Trade | Consent | Release

_START_S = 1.0  # for the first neighbours to turn up
_ROUND_BEATS = 2.7
_SETTLED_BEATS = 12.0  # a few rounds
_LONG_DRIVE_MS = 60_000
_HALF_DELAY_GAIN_S = 10.0


class PostState(Enum):
    FREE = auto()  # it may search for a better post, and step there
    ASKING = auto()  # it has sent `HoldStill`, and waits for each neighbour's `Consent`
    HOLDING_STILL = auto()  # it has consented to a neighbour's jump
    TRADING = auto()  # it has sent `Trade`, and waits for the answer


class PostEvent(Enum):
    ASK = auto()
    CONSENT = auto()
    OFFER_TRADE = auto()
    END_ASKING = auto()  # all consented, one refused, time ran out, or a call came
    RELEASE = auto()  # `Release` came, or time ran out
    END_TRADE = auto()  # the answer came, time ran out, or a call came


POST_TRANSITIONS = {
    PostState.FREE: {
        PostEvent.ASK: PostState.ASKING,
        PostEvent.CONSENT: PostState.HOLDING_STILL,
        PostEvent.OFFER_TRADE: PostState.TRADING,
    },
    PostState.ASKING: {PostEvent.END_ASKING: PostState.FREE},
    PostState.HOLDING_STILL: {PostEvent.RELEASE: PostState.FREE},
    PostState.TRADING: {PostEvent.END_TRADE: PostState.FREE},
}
_DEADLINES = {
    PostState.ASKING: "consent",
    PostState.HOLDING_STILL: "hold still",
    PostState.TRADING: "drive",
}


class Repositioner:
    def __init__(self, context: Context, overlay: Overlay, orders: Orders) -> None:
        self._context = context
        self._overlay = overlay
        self._orders = orders
        self._fixed_post: int | None = None  # while idle, if it may not choose
        self._is_idle = False
        self._cell: Cell | None = None  # as last looked at
        self._move: Move | None = None  # planned for that cell
        self._is_unsettled = False  # until a look at that cell finds no move
        self._loss_ms: int | None = None
        self._thought_s = -inf
        self._was_settled = False  # at that look
        self._last_search: tuple[tuple[object, ...], Move | None] = (), None
        self._machine = StateMachine(POST_TRANSITIONS)
        self._request: RequestId | None = None  # of the present dealing
        self._consents: dict[str, bool] = {}  # while ASKING, by neighbour
        self._wanted_post = 0  # while TRADING
        self._round_posts: list[int] = []  # taken since the vehicle was last told

    @property
    def state(self) -> PostState:
        return self._machine.state

    def check(self) -> None:
        is_free, timers = self.state is PostState.FREE, self._context.network_timers
        assert (self._request is None) == is_free, "a dealing has its request"
        assert is_free or _DEADLINES[self.state] in timers, "a dealing has a deadline"
        if self.state in (PostState.ASKING, PostState.TRADING):
            assert self._orders.is_idle, "only an idle unit seeks a post"
        assert not self._orders.is_idle or self._overlay.site.post is not None, "idle, at a post"

    def follow_orders(self) -> None:
        context, overlay, is_idle = self._context, self._overlay, self._orders.is_idle
        was_idle, fixed_post = self._is_idle, self._orders.fixed_post if is_idle else None
        if (is_idle, fixed_post) == (was_idle, self._fixed_post):
            return
        self._is_idle, self._fixed_post = is_idle, fixed_post
        self._stop_asking()
        if self.state is PostState.TRADING:
            self._enter(PostEvent.END_TRADE)
        self._is_unsettled = False
        if is_idle:
            context.network_timers.cancel("leave")
            context.network_timers.cancel("think")
            self._take(self._first_post() if fixed_post is None else fixed_post)
            self._cell = None  # look again, even if the post is the one that it had
            self.follow_overlay()
            return
        for alarm in ("think", "drive"):
            context.network_timers.cancel(alarm)
        # Leaving the diagram sets the neighbours repositioning, which must not slow a burst.
        context.network_timers.set(
            "leave", context.rush_until_s, lambda: overlay.move(overlay.site.vertex, None)
        )

    def follow_overlay(self) -> None:
        """Think again whenever the cell has changed."""
        cell, context = self._overlay.cover.cell, self._context
        if cell is self._cell:
            return
        self._cell, self._move, self._loss_ms = cell, None, None
        self._is_unsettled = self._is_idle and self._fixed_post is None
        context.network_timers.cancel("think")
        if self._is_unsettled and self.state is not PostState.ASKING:
            self._think_soon()

    def loss_ms(self) -> int:
        if self._loss_ms is None:
            cell, context = self._overlay.cover.cell, self._context
            self._loss_ms = 0
            if cell and self._overlay.site.post is not None:
                posts = self._neighbours_posts(cell)
                self._loss_ms = cover_loss_ms(
                    context.routing, context.period, cell, posts, context.unit_type.name
                )
        return self._loss_ms

    def receive(self, sender: str, message: PostMessage) -> None:
        if isinstance(message, HoldStill):
            self._answer(sender, message.request_id)
        elif isinstance(message, Trade):
            self._send(sender, Consent(message.request_id, self._accept_trade(message)))
        elif message.request_id != self._request:
            return  # of a dealing that has ended
        elif isinstance(message, Release):
            if self.state is PostState.HOLDING_STILL:
                self._stop_holding()
        elif self.state is PostState.TRADING:
            self._end_trade(is_agreed=message.granted)
        elif self.state is PostState.ASKING and sender in self._consents:
            self._consents[sender] = True
            if not message.granted:
                self._give_up()
            elif all(self._consents.values()):
                self._context.after("consent", 0, self._jump)

    def _enter(self, event: PostEvent, request: RequestId | None = None) -> None:
        self._machine.apply(event)
        self._request = request

    def _first_post(self) -> int:
        context = self._context
        vertex = self._orders.status.trip.destination
        return first_post(context.routing.region, context.router, vertex)

    def _neighbours_posts(self, cell: Cell) -> list[int]:
        sites = [peer.site for unit, peer in self._overlay.peers.items() if unit in cell.neighbours]
        return [site.post for site in sites if site.post is not None]

    def _posts_beyond(self, cell: Cell) -> list[int]:
        """The newest word of the neighbours' other neighbours."""
        overlay = self._overlay
        beyond: dict[str, PeerInfo] = {}
        for unit in cell.neighbours & overlay.peers.keys():
            for site in overlay.peers[unit].neighbours:
                if site.unit not in beyond or site.version > beyond[site.unit].version:
                    beyond[site.unit] = site
        beyond.update((unit, peer.site) for unit, peer in overlay.peers.items())
        for unit in (overlay.site.unit, *cell.neighbours):
            beyond.pop(unit, None)
        alike = [site for site in beyond.values() if site.unit_type == overlay.site.unit_type]
        return sorted(site.post for site in alike if site.post is not None)

    def _best_move(self) -> Move | None:
        cell, context = self._overlay.cover.cell, self._context
        if cell is None or self._overlay.site.post is None or self._fixed_post is not None:
            return None
        start = self._orders.status.trip.waypoint(context.now.scenario_s)
        near, beyond = self._neighbours_posts(cell), self._posts_beyond(cell)
        question = (
            cell.router,
            context.period,
            cell.shape.site,
            cell.neighbours,
            near,
            beyond,
            start,
        )
        if question != self._last_search[0]:
            move = best_move(
                context.routing, context.period, cell, near, beyond, start, context.unit_type.name
            )
            self._last_search = question, move
        move = self._last_search[1]
        # Old word of a far unit can make each of two posts seem better from the other.
        return None if move and self._round_posts.count(move.post) >= 2 else move

    @property
    def _beat_s(self) -> float:
        """Long enough for a move to be told and answered."""
        return 0.8 * self._context.channel.retry_s

    def _think_soon(self, beats: float = 0.4) -> None:
        """No sooner than a round after the last time, so that one look covers several moves.

        A unit that was content then seldom has cause to move, so it lets the others finish.
        """
        context = self._context
        gap_beats = _SETTLED_BEATS if self._was_settled else _ROUND_BEATS
        due_s = max(
            context.now.network_s + beats * self._beat_s,
            self._thought_s + gap_beats * self._beat_s,
            context.started_s + _START_S,
        )
        context.network_timers.set("think", due_s, self._think)

    def _knows_its_cell(self) -> bool:
        overlay = self._overlay
        return overlay.cover.is_proven and not (overlay.awaited or overlay.is_stale)

    def _think(self) -> None:
        if self.state is not PostState.FREE or self._cell is None:
            return
        if not self._knows_its_cell():
            self._think_soon(1)
            return
        self._thought_s = self._context.now.network_s
        self._plan(self._best_move())

    def _plan(self, move: Move | None) -> None:
        context = self._context
        self._move, self._is_unsettled, self._was_settled = move, move is not None, move is None
        if self._move:
            # Whoever gains most goes first, and often leaves the others no reason to move.
            share = _HALF_DELAY_GAIN_S / (_HALF_DELAY_GAIN_S + self._move.gain_s)
            share *= context.random.uniform(0.9, 1.1)
            context.after("think", 2 * share * self._beat_s, self._act)

    def _act(self) -> None:
        if self._move is None or self._cell is None or self.state is not PostState.FREE:
            return
        if not self._knows_its_cell():
            self._think_soon(1)
            return
        if not self._move.is_jump or not self._cell.neighbours:
            self._take(self._move.post)
            return
        request = self._context.request_id()
        self._enter(PostEvent.ASK, request)
        self._consents = dict.fromkeys(sorted(self._cell.neighbours), False)
        for unit in self._consents:
            self._send(unit, HoldStill(request))
        self._context.after("consent", self._context.channel.timeout_s / 2, self._give_up)

    def _jump(self) -> None:
        """Each consent came with a fresh list, so the move is worked out again."""
        cell = self._overlay.cover.cell
        if not (cell and self._knows_its_cell() and cell.neighbours <= self._consents.keys()):
            self._give_up()
            return
        move = self._best_move()
        self._stop_asking()
        self._is_unsettled = move is not None
        if move:
            self._take(move.post)

    def _take(self, post: int, beats: float = 2 * _ROUND_BEATS) -> None:
        self._overlay.move(self._overlay.site.vertex, post)
        self._round_posts.append(post)
        self._plan_drive(beats)

    def _give_up(self) -> None:
        self._stop_asking()
        self._think_soon(self._context.random.uniform(0.5, 6))

    def _stop_asking(self) -> None:
        if self.state is PostState.ASKING and self._request:
            for unit in self._consents:
                self._send(unit, Release(self._request))
            self._enter(PostEvent.END_ASKING)
            self._context.network_timers.cancel("consent")

    def _answer(self, sender: str, request_id: RequestId) -> None:
        if sender not in self._overlay.peers:
            return
        granted = self._knows_its_cell() and self._machine.allows(PostEvent.CONSENT)
        if granted:
            self._enter(PostEvent.CONSENT, request_id)
            self._context.after("hold still", self._context.channel.timeout_s, self._stop_holding)
            self._overlay.tell(sender)
        self._send(sender, Consent(request_id, granted))

    def _stop_holding(self) -> None:
        self._enter(PostEvent.RELEASE)
        self._context.network_timers.cancel("hold still")
        if self._cell and self._is_unsettled:
            self._think_soon(self._context.random.uniform(0.3, 1))

    def _send(self, unit: str, message: PostMessage) -> None:
        if peer := self._overlay.peers.get(unit):
            self._context.channel.send(
                unit, peer.site.address, message, is_notice=isinstance(message, Release)
            )

    def _plan_drive(self, beats: float = 2 * _ROUND_BEATS) -> None:
        self._context.after("drive", beats * self._beat_s, self._offer_trade)

    def _offer_trade(self) -> None:
        """Before a long drive, see whether a neighbour on the way should make the rest of it."""
        post, peers = self._overlay.site.post, self._overlay.peers
        if post is None or self._cell is None or not self._is_free_to_trade():
            self._drive()
            return
        router, start = self._context.router, self._vehicle()
        travel_ms = router.travel_ms
        own_ms, best_gain, best = travel_ms(start, post), 0.0, None
        units = sorted(self._cell.neighbours & peers.keys()) if own_ms > _LONG_DRIVE_MS else []
        others = {unit: other for unit in units if (other := peers[unit].site.post) is not None}
        times_ms = router.times_from(start, list(others.values()), own_ms) if others else []
        for (unit, other), other_ms in zip(others.items(), times_ms, strict=True):
            if other_ms < own_ms:
                # The neighbour knows where its vehicle is. Most are parked.
                gain = trade_gain((own_ms, 0), (other_ms, travel_ms(other, post)))
                if gain > best_gain:
                    best_gain, best = gain, (unit, other, other_ms)
        if best is None:
            self._drive()
            return
        unit, self._wanted_post, wanted_ms = best
        trade = Trade(
            request_id=self._context.request_id(),
            offered=post,
            wanted=self._wanted_post,
            offered_ms=own_ms,
            wanted_ms=wanted_ms,
        )
        self._enter(PostEvent.OFFER_TRADE, trade.request_id)
        self._send(unit, trade)
        timeout_s = self._context.channel.timeout_s
        self._context.after("drive", timeout_s, lambda: self._end_trade(is_agreed=False))

    def _is_free_to_trade(self) -> bool:
        is_free = self.state is PostState.FREE
        return self._is_idle and self._fixed_post is None and is_free

    def _accept_trade(self, trade: Trade) -> bool:
        if self._overlay.site.post != trade.wanted or not self._is_free_to_trade():
            return False
        travel_ms, start = self._context.router.travel_ms, self._vehicle()
        keeping_ms = trade.offered_ms, travel_ms(start, trade.wanted)
        if trade_gain(keeping_ms, (trade.wanted_ms, travel_ms(start, trade.offered))) <= 0:
            return False
        self._take(trade.offered, beats=1)
        return True

    def _end_trade(self, *, is_agreed: bool) -> None:
        self._enter(PostEvent.END_TRADE)
        if is_agreed:
            self._take(self._wanted_post, beats=1)
        else:
            self._context.network_timers.cancel("drive")
            self._drive()
            if self._is_unsettled:
                self._think_soon()

    def _vehicle(self) -> int:
        return self._orders.status.trip.ahead(self._context.now.scenario_s)[0]

    def _drive(self) -> None:
        self._round_posts = []
        if self._overlay.site.post is not None:
            self._orders.wait_at(self._overlay.site.post)
