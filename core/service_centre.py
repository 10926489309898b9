"""Where an idle unit should wait: one step of the graph-Voronoi service-centre iteration.

A unit takes the listed post, in its own cell or a neighbour's, that raises survival most while the
other units stay where they are. The gain must pay for the extra driving, and a fee for the move.
Gains are in seconds of the mean response of one cell.

All here are pure functions of a unit's local view. How units take turns is not decided here.
"""

from __future__ import annotations

from collections.abc import Mapping
from math import inf
from typing import NamedTuple

import numpy as np

from .graph import Floats
from .local_view import LocalView, Roads

# Units that move on old word of each other can undo each other's gains. The iteration
# ends all the same, because a unit takes no post more often than this for one change in the fleet.
MOST_VISITS = 2

_LEAST_GAIN_S = 1.0
_LEAST_TRADE_S = 20.0
_LONG_DRIVE_MS = 60_000


class Move(NamedTuple):
    post: int
    gain_s: float  # less the price of driving


class ServiceCentre:
    """The built-in rule. A unit asks it exactly as it would ask a user's."""

    trades = True  # any idle unit serves a post as well as another

    def __call__(self, view: LocalView) -> int | Move:
        return service_centre(view) if view.post is None else best_move(view) or view.post

    def cover_loss_s(self, view: LocalView) -> float:
        return cover_loss_ms(view) / 1000


def service_centre(view: LocalView) -> int:
    """The post that the unit should take, which is most often the one that it has."""
    price, posts = view.settings.driving_price, view.posts
    if not view.settings.jumps:  # a unit with no post in its cell has no other way to find one
        posts = view.in_own_cell(posts) or posts
    if not posts:
        return view.roads.nearest_post(view.place) if view.post is None else view.post
    gains_s = _gains_s(view, posts)
    if view.post is None:
        stay_s, limit_s = -inf, inf
    else:  # most often no gain could pay the fee, and then no drive is looked up
        stay_s = view.settings.move_fee_s - price * view.drives_s([view.post])[0]
        hopeful = (gains_s > max(stay_s, _LEAST_GAIN_S)).nonzero()[0]
        if not len(hopeful):
            return view.post
        posts, gains_s = [posts[index] for index in hopeful.tolist()], gains_s[hopeful]
        limit_s = (gains_s.max() - stay_s) / price if price else inf
    drives_s = np.array(view.drives_s(posts, limit_s))
    nets_s = gains_s - price * drives_s
    best = np.lexsort((drives_s, -nets_s))[0]
    return posts[best] if nets_s[best] > stay_s else view.site


def _gains_s(view: LocalView, posts: list[int]) -> Floats:
    savings_s = view.survival_savings_s([view.site, *posts])
    return np.asarray((savings_s[1:] - savings_s[0]) / (view.cell_share or 1))


def best_move(view: LocalView) -> Move | None:
    """The choice of `service_centre`, with the gain that decides which unit moves first."""
    post = service_centre(view)
    if post == view.post:
        return None
    drive_s, planned_s = view.drives_s([post, view.site])
    return Move(
        post, _gains_s(view, [post]).item() - view.settings.driving_price * (drive_s - planned_s)
    )


def _trade_gain(keeping_ms: tuple[int, int], trading_ms: tuple[int, int]) -> float:
    """How much better it is for two units to exchange posts, given both drives either way.

    A long drive counts for more than its length, since two short ones restore cover sooner.
    """
    keeping, trading = (sum((ms / 1000) ** 1.5 for ms in pair) for pair in (keeping_ms, trading_ms))
    return float(keeping ** (2 / 3) - trading ** (2 / 3)) - _LEAST_TRADE_S


def best_trade(roads: Roads, place: int, post: int, others: Mapping[str, int]) -> str | None:
    """The neighbour on the way, if any, that should drive on to `post` and leave its own to this
    unit. `others` are the neighbours' posts. Most are parked there, so all are taken to be."""
    router = roads.router
    own_ms = router.travel_ms(place, post)
    if own_ms <= _LONG_DRIVE_MS or not others:
        return None
    posts = list(others.values())
    first_legs_ms = router.times_from(place, posts, own_ms)
    second_legs_ms = router.times_to(post, posts, own_ms)
    gain, unit = max(
        (_trade_gain((own_ms, 0), (first_ms, second_ms)), unit)
        for unit, first_ms, second_ms in zip(others, first_legs_ms, second_legs_ms, strict=True)
    )
    return unit if gain > 0 else None


def accepts_trade(
    roads: Roads, place: int, offered: int, wanted: int, offered_ms: int, wanted_ms: int
) -> bool:
    """For the neighbour, which knows where it is. The times are the other unit's drives."""
    keep_ms, trade_ms = roads.router.times_from(place, [wanted, offered])
    return _trade_gain((offered_ms, keep_ms), (wanted_ms, trade_ms)) > 0


def cover_loss_ms(view: LocalView) -> int:
    """The response time that later calls are expected to lose while this unit does a job."""
    rules, unit_type = view.roads.region.rules, view.roads.unit_type
    service = rules.service
    share = service.transport_share * rules.unit_type(unit_type).transports
    job_s = service.on_scene_s + share * service.handover_s
    calls = view.calls_per_hour * job_s / 3600
    loss_s = calls * float(view.time_savings_s([view.site])[0])
    return round(1000 * loss_s / rules.driving_of(unit_type).response_speed[0])
