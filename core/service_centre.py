"""Where an idle unit should wait: one step of the graph-Voronoi service-centre iteration.

A centre step takes a better vertex of the unit's own cell for that cell's demand. Any number of
units may take one at once. A jump takes a post in or beside the cell, counting the demand that
changes hands, and is safe only while the neighbours hold still.

Between listed posts, which are far apart, every move is a jump, and it also counts the cover that
the unit gives as the second nearest.

Either must strictly raise survival, which ends the iteration, and must pay for the extra driving.
"""

from __future__ import annotations

from typing import NamedTuple

from .region import Region, RoutingCache
from .routing import RoadRouter
from .voronoi import Cell

# As shares of the mean response nearby.
_LEAST_GAIN = 0.01
_JUMP_MARGIN = 0.01  # a jump costs a round of messages, so it must be clearly better
_CLIMB_MARGIN = 0.05  # a climb crosses junctions that are this much worse than the best
# Between listed posts there are no short moves, and at the full price units would stay stuck.
_LISTED_POSTS_PRICE = 0.15
_LEAST_TRADE_S = 20.0
# Of calls, those that find their nearest unit gone and its place not yet made good.
_SECOND_SHARE = 0.11
# Past its own cell's radius, a unit looks only until it sees this many marks.
_MARKS_IN_SIGHT = 300
_LISTED_MARKS_IN_SIGHT = 1000  # searches from listed posts are few, and stay in the cache
# The most marks that are tried as posts.
_CENTRE_MARKS = 24
_JUMP_MARKS = 96
_LISTED_MARKS = 256  # there is no climb between listed posts


class Move(NamedTuple):
    post: int
    gain_s: float  # in one cell's mean response, less the price of driving
    is_jump: bool


def first_post(region: Region, router: RoadRouter, vertex: int) -> int:
    """A unit that comes free starts from where it is, or from the nearest permitted post."""
    posts = region.briefing.posts
    return posts[router.nearest_target(vertex, list(posts))[0]] if posts else vertex


def trade_gain(keeping_ms: tuple[int, int], trading_ms: tuple[int, int]) -> float:
    """How much better it is for two units to exchange posts, given both drives either way.

    A long drive counts for more than its length, since two short ones restore cover sooner.
    """
    keeping, trading = (sum((ms / 1000) ** 1.5 for ms in pair) for pair in (keeping_ms, trading_ms))
    return float(keeping ** (2 / 3) - trading ** (2 / 3)) - _LEAST_TRADE_S


def cover_loss_ms(
    routing: RoutingCache, period: int, cell: Cell, neighbours: list[int], unit_type: str = ""
) -> int:
    """The response time that later calls are expected to lose while this unit does a job."""
    region, sums = routing.region, routing.demand_sums(cell.router, period, unit_type)
    rules, service = region.rules, region.rules.service
    share = service.transport_share * rules.unit_type(unit_type).transports
    job_s = service.on_scene_s + share * service.handover_s
    calls = region.demand_for(unit_type).calls_per_hour[period] * job_s / 3600
    sums.survey(cell.shape, neighbours, [], 0)
    return round(calls * sums.absence_ms() / rules.driving_of(unit_type).response_speed[0])


def best_move(
    routing: RoutingCache,
    period: int,
    cell: Cell,
    neighbours: list[int],
    beyond: list[int],
    vehicle: int,
    unit_type: str = "",
) -> Move | None:
    """`neighbours` are their posts, and `beyond` the posts of their other neighbours.

    `vehicle` is the vertex that the drive would start from.
    """
    rules = routing.region.rules.positioning
    sums = routing.demand_sums(cell.router, period, unit_type)
    is_listed = routing.region.briefing.posts is not None
    in_sight = _LISTED_MARKS_IN_SIGHT if is_listed else _MARKS_IN_SIGHT
    sums.survey(cell.shape, sorted(neighbours), beyond, in_sight)
    if not sums.share:
        return None
    share = sums.share / (1 + len(neighbours))  # of the mean cell nearby
    cost_s = max(sums.share_ms / 1000 / (1 + len(neighbours)), share)
    price = rules.driving_price / 1000 * share * (_LISTED_POSTS_PRICE if is_listed else 1)
    sums.set_terms(vehicle, price, _LEAST_GAIN * cost_s)
    if is_listed and rules.jumps and len(others := neighbours + beyond) > 1:
        sums.count_second_cover(others, _SECOND_SHARE)
        post, net = sums.best_post(True, _LEAST_GAIN * cost_s, _LISTED_MARKS, -1)
        return None if post == cell.shape.site else Move(post, net / share, is_jump=True)
    marks, margin = (_LISTED_MARKS, -1) if is_listed else (_CENTRE_MARKS, _CLIMB_MARGIN * cost_s)
    post, net = sums.best_post(False, 0.0, marks, margin)
    move = None if post == cell.shape.site else Move(post, net / share, is_jump=False)
    # A unit with an empty cell has no other way to leave it.
    if rules.jumps or not cell.shape.size:
        fee = _JUMP_MARGIN * cost_s
        marks, margin = (_LISTED_MARKS, -1) if is_listed else (_JUMP_MARKS, fee)
        post, net = sums.best_post(True, max(net, _LEAST_GAIN * cost_s) + fee, marks, margin)
        if post != cell.shape.site:
            move = Move(post, (net - fee) / share, is_jump=True)
    return move
