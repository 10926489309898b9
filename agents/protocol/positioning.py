"""Decides when an idle unit changes its post (the place where it waits), and sends it there.

Which post is best is for the unit's rule to say: see `core/unit_rule.py`.

A unit that sees a better post first waits. The less it would gain, the longer it waits, so the
neighbour with most to gain usually goes first. It then asks its neighbours to hold still (see
`turns.py`), chooses once more, and announces the post. If a neighbour refuses, it tries again after
a random wait. Before it takes a post that is over a minute away, it offers a `Trade` to a neighbour
on the way. Neither unit takes a post that is off the list in a trade.

A unit that has just come free does not wait or ask, since any post adds cover. The vehicle is told
about six round trips after the neighbours, so that a correction in that time costs no driving. All
waits are measured in round trips, and so stretch on a slow network.

Invariants:
- A unit is in at most one negotiation, for a turn or a trade, and refuses others rather than wait.
- Every negotiation ends by a deadline, and none delays a call.
- A unit takes no post more than `MOST_VISITS` times until it sees some unit come free or get busy,
  or the roads change. So the iteration ends, whatever the rule that chooses the posts.
- In that time it publishes at most `MOST_NOTES` notes, so answers to notes end too.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection
from math import inf

from ...core.local_view import LocalView, Roads
from ...core.service_centre import MOST_VISITS, Move, accepts_trade, best_trade
from ...core.unit_rule import GuardedRule
from ...core.voronoi import Cell
from ...wire.messages import Consent, HoldStill, Trade
from .context import Context
from .duty.announcer import PositionAnnouncer
from .duty.orders import Orders
from .links.gossip import straight_line
from .links.overlay import Overlay, Peer
from .turns import PostMessage, Turns

MOST_NOTES = 20

_START_S = 1.0  # for the first neighbours to turn up
# Waits are in exchanges: the time for a move to be told and answered.
_ROUND_EXCHANGES = 2.7
_FRESH_EXCHANGES = 4.0  # the age of a list that is still trusted
_SETTLED_EXCHANGES = 12.0  # a few rounds
_LONGEST_WAIT_EXCHANGES = 6.0  # before a move that gains nothing
_HALF_WAIT_GAIN_S = 30.0


class Repositioner:
    def __init__(
        self, context: Context, overlay: Overlay, orders: Orders, rule: GuardedRule
    ) -> None:
        self._rule = rule
        self._context = context
        self._overlay = overlay
        self._orders = orders
        self._announcer = PositionAnnouncer(context, overlay, orders)
        self._turns = Turns(context, overlay, on_answered=self._use_turn, on_free=self._think_soon)
        self._fixed_post: int | None = None  # while idle, if it may not choose
        self._is_idle = False
        self._cell: Cell | None = None  # as last looked at
        self._loss_ms: int | None = None  # of that cell
        self._extra_ms = 0
        self._thought_s = -inf
        self._was_settled = False  # when it last thought
        self._trade: Trade | None = None  # that it has offered, until the answer
        self._visits: Counter[int] = Counter()  # by post
        self._notes = 0  # published since `_visits` was cleared
        self._were_idle: dict[str, bool] = {}  # by unit, when the cell last changed

    def check(self) -> None:
        is_idle, timers = self._orders.is_idle, self._context.network_timers
        assert (self._trade is not None) == ("trade" in timers), "a trade has a deadline"
        assert not self._turns.asking or self._trade or "consent" in timers, "asking has a deadline"
        assert is_idle or not (self._trade or self._turns.asking), "only an idle unit seeks a post"
        has_post = self._overlay.site.post is not None
        assert not is_idle or has_post or self._trade or "first post" in timers, "idle, at a post"

    def follow_orders(self) -> None:
        context, overlay, is_idle = self._context, self._overlay, self._orders.is_idle
        fixed_post = self._orders.fixed_post if is_idle else None
        if (is_idle, fixed_post) == (self._is_idle, self._fixed_post):
            return
        self._is_idle, self._fixed_post, self._trade = is_idle, fixed_post, None
        self._begin_iteration()
        self._turns.release()
        for alarm in ("first post", "think", "trade", "drive", "leave"):
            context.network_timers.cancel(alarm)
        if not is_idle:
            # Leaving the diagram sets the neighbours repositioning, which must not slow a burst.
            context.network_timers.set(
                "leave", context.burst_until_s, lambda: overlay.move(overlay.site.vertex, None)
            )
            return
        if fixed_post is None:
            self._choose_first_post()
        else:
            self._take(fixed_post)

    def follow_overlay(self, *, has_new_note: bool) -> None:
        """Think again whenever the cell or a note has changed."""
        if has_new_note:
            self._think_soon()
        before, cell = self._cell, self._overlay.cover.cell
        if cell is before:
            return
        self._cell, self._loss_ms = cell, None
        were_idle, self._were_idle = self._were_idle, self._overlay.who_is_idle()
        is_same_fleet = all(were_idle.get(u, idle) == idle for u, idle in self._were_idle.items())
        if not (is_same_fleet and before and cell and before.router is cell.router):
            self._begin_iteration()
        self._think_soon()

    def loss_ms(self) -> int:
        """The response time that later calls would lose if this unit left its post."""
        if self._loss_ms is None:
            has_cell = self._overlay.cover.cell and self._overlay.site.post is not None
            self._loss_ms = self._cost_ms("cover_loss_s") if has_cell else 0
        return self._loss_ms

    def extra_ms(self) -> int:
        """The cost that its rule adds to its offers.

        It is frozen while the unit has an order, or else a call could change units for ever.
        """
        if not self._orders.order:
            self._extra_ms = self._cost_ms("extra_cost_s") if self._rule.has_extra_cost else 0
        return self._extra_ms

    def receive(self, sender: str, message: PostMessage) -> None:
        if isinstance(message, Trade):
            self._turns.send(sender, Consent(message.request_id, self._accept(sender, message)))
        elif isinstance(message, Consent):
            if self._trade and self._trade.request_id == message.request_id:
                self._end_trade(is_agreed=message.granted)
            elif not self._trade:
                self._turns.hear_consent(sender, message)
        elif isinstance(message, HoldStill):
            is_held = not self._trade and self._turns.hold_still(sender, message)
            self._turns.send(sender, Consent(message.request_id, is_held))
        elif message.request_id == self._turns.held_for:
            self._turns.stop_holding()

    # What its rule says

    def _choose(self, view: LocalView) -> Move | None:
        move = self._rule.move(view)
        self._publish(view)
        return move

    def _cost_ms(self, hook: str) -> int:
        overlay, cell = self._overlay, self._overlay.cover.cell
        if cell and self._orders.is_idle and overlay.site.post is not None:
            view = self._view_of(cell)
        else:
            view = self._view(None, self._posts_of(overlay.peers), 0)
        cost_ms = self._rule.cost_ms(hook, view)
        self._publish(view)
        return cost_ms

    def _publish(self, view: LocalView) -> None:
        if view.note is not None and view.note != self._overlay.note and self._notes < MOST_NOTES:
            self._notes += 1
            self._overlay.publish(view.note)

    def _begin_iteration(self) -> None:
        self._visits.clear()
        self._notes = 0

    # What the unit knows

    @property
    def _roads(self) -> Roads:
        context = self._context
        return Roads(context.routing, context.router, context.period, context.unit_type.name)

    @property
    def _place(self) -> int:
        return self._orders.status.trip.waypoint(self._context.now.scenario_s)

    def _posts_of(self, units: Collection[str]) -> dict[str, int]:
        """Of those among them that are idle peers of this unit's type."""
        sites = [peer.site for unit, peer in self._overlay.peers.items() if unit in units]
        posts = {site.unit: self._overlay.post_of(site) for site in sites}
        return {unit: post for unit, post in posts.items() if post is not None}

    def _view_of(self, cell: Cell) -> LocalView:
        return self._view(self._overlay.site.post, self._posts_of(cell.neighbours), cell.radius_ms)

    def _view(self, post: int | None, neighbours: dict[str, int], radius_ms: int) -> LocalView:
        context, overlay = self._context, self._overlay
        beyond = [overlay.post_of(s) for s in overlay.heard_of() if s.unit not in neighbours]
        return LocalView(
            self._roads,
            place=self._place,
            home=self._orders.workday.home,
            post=post,
            neighbours=neighbours,
            beyond=[other for other in beyond if other is not None],
            radius_ms=radius_ms,
            unit=context.name,
            time_s=context.now.scenario_s,
            state=self._orders.status.state,
            notes={unit: note for unit in neighbours if (note := overlay.peers[unit].note)},
            random=context.rule_random,
        )

    def _knows_its_cell(self) -> bool:
        overlay = self._overlay
        return overlay.cover.is_proven and not (overlay.awaited or overlay.is_stale)

    # When it moves

    def _choose_first_post(self) -> None:
        """It has no cell yet, so the idle units that it is linked to stand for its neighbours."""
        links, neighbours = self._overlay.links, self._posts_of(self._overlay.peers)
        if not (neighbours and links.cell and links.is_proven):
            self._take(self._roads.nearest_post(self._place))
        elif move := self._choose(self._view(None, neighbours, links.cell.radius_ms)):
            if self._asks_about(post := move.post):
                self._context.after("first post", self._exchange_s, self._choose_first_post)
                return
            self._move_to(post, neighbours)

    def _asks_about(self, post: int) -> bool:
        """What it knows of the units past its neighbours may be old. So it first asks the
        peer nearest to the post for its list, unless it has just had that."""
        overlay, context = self._overlay, self._context

        def separation(peer: Peer) -> float:
            vertex = peer.site.vertex if peer.site.post is None else peer.site.post
            return inf if vertex is None else straight_line(context.router.graph, vertex, post)

        peers = [peer for unit, peer in overlay.peers.items() if unit not in overlay.silent]
        peer = min(peers, key=separation, default=None)
        since_s = context.now.network_s - _FRESH_EXCHANGES * self._exchange_s
        if peer is None or peer.heard_s >= since_s or peer.site.unit in overlay.awaited:
            return False
        overlay.greet(peer.site)
        return True

    @property
    def _exchange_s(self) -> float:
        return 0.8 * self._context.channel.retry_s

    @property
    def _may_move(self) -> bool:
        return self._may_choose and not self._turns.held_for

    @property
    def _may_choose(self) -> bool:
        is_engaged = (
            self._trade or self._turns.asking or "first post" in self._context.network_timers
        )
        return self._is_idle and self._fixed_post is None and not is_engaged

    def _may_trade_for(self, post: int) -> bool:
        """A neighbour's post may be off the list, by a dispatcher's word or an older release."""
        is_listed = self._context.routing.region.is_post(post)
        return self._rule.trades and is_listed and self._visits[post] < MOST_VISITS

    def _think_soon(self, exchanges: float = 0.4) -> None:
        """Plan the next choice of post, at least a round after the last, to cover several moves.

        A unit that last chose to stay seldom has cause to move, so it lets the others finish first.
        """
        context = self._context
        if self._may_move:
            gap = _SETTLED_EXCHANGES if self._was_settled else _ROUND_EXCHANGES
            due_s = max(
                context.now.network_s + exchanges * self._exchange_s,
                self._thought_s + gap * self._exchange_s,
                context.started_s + _START_S,
            )
            context.network_timers.set("think", due_s, self._think)

    def _think(self) -> None:
        context, cell = self._context, self._cell
        if cell is None or not self._is_ready():
            return
        move = self._choose(self._view_of(cell))
        self._thought_s, self._was_settled = context.now.network_s, move is None
        if move and self._visits[move.post] < MOST_VISITS:
            share = _HALF_WAIT_GAIN_S / (_HALF_WAIT_GAIN_S + move.gain_s)
            exchanges = _LONGEST_WAIT_EXCHANGES * share * context.random.uniform(0.9, 1.1)
            context.after("think", exchanges * self._exchange_s, self._ask_neighbours)

    def _is_ready(self) -> bool:
        """Whether it may move now. If it still awaits a neighbour's answer, it plans a retry."""
        if not self._knows_its_cell():
            self._think_soon(1)
            return False
        return self._may_move

    def _take(self, post: int) -> None:
        self._visits[post] += 1
        self._turns.release()
        self._announcer.announce_post(post)
        self._context.after("drive", 2 * _ROUND_EXCHANGES * self._exchange_s, self._drive)
        self._think_soon()  # even if its cell stays as it was

    def _drive(self) -> None:
        if self._overlay.site.post is not None:
            self._orders.wait_at(self._overlay.site.post)

    # Trades

    def _move_to(self, post: int, neighbours: dict[str, int]) -> None:
        context, place = self._context, self._place
        others = {
            unit: other
            for unit, other in neighbours.items()
            if self._may_trade_for(other) and unit not in self._overlay.silent
        }
        unit = best_trade(self._roads, place, post, others)
        if unit is None:
            self._take(post)
            return
        offered_ms, wanted_ms = context.router.times_from(place, [post, others[unit]])
        self._trade = Trade(context.request_id(), post, others[unit], offered_ms, wanted_ms)
        self._turns.send(unit, self._trade)
        context.after("trade", context.channel.timeout_s, lambda: self._end_trade(is_agreed=False))

    def _accept(self, sender: str, trade: Trade) -> bool:
        is_free = self._turns.held_for is None or self._turns.held_for[0] == sender
        is_able = is_free and self._may_choose and self._may_trade_for(trade.offered)
        if not is_able or self._overlay.site.post != trade.wanted:
            return False
        drives_ms = trade.offered_ms, trade.wanted_ms
        if not accepts_trade(self._roads, self._place, trade.offered, trade.wanted, *drives_ms):
            return False
        self._take(trade.offered)
        return True

    def _end_trade(self, *, is_agreed: bool) -> None:
        trade, self._trade = self._trade, None
        assert trade, "only a trade under way has a deadline or an answer"
        self._context.network_timers.cancel("trade")
        self._take(trade.wanted if is_agreed else trade.offered)

    # Its turn

    def _ask_neighbours(self) -> None:
        if self._cell and self._is_ready():
            self._turns.ask(self._cell.neighbours)

    def _use_turn(self) -> None:
        """Each consent came with a fresh list, so the move is worked out again."""
        cell = self._cell
        if not (cell and self._knows_its_cell() and self._turns.are_still(cell.neighbours)):
            self._turns.release()
            self._think_soon(self._context.random.uniform(0.5, _LONGEST_WAIT_EXCHANGES))
        elif (move := self._choose(self._view_of(cell))) and self._visits[move.post] < MOST_VISITS:
            self._move_to(move.post, self._posts_of(cell.neighbours))
        else:
            self._turns.release()
