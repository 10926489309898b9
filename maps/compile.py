"""From streets to a road graph.

Only the largest strongly connected part is kept. Segments are joined into chains that run from
junction to junction, and each chain is cut into equal pieces, which become the edges. No step
looks at class speeds, so a compiled map can be timed anew without its source.

A *step* is a segment taken in one direction: step `2 * s` runs forward along segment `s`, and
`step ^ 1` is its opposite. Flattening a two-column array of `Streets` indexes it by step.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..core.errors import InputError
from ..core.graph import Floats, RoadGraph
from .geometry import hilbert_order, in_space_m, wrapped
from .names import encode_names
from .speeds import with_speeds
from .store import CompiledMap, Facility
from .streets import Indices, Streets

LONGEST_EDGE_M = 400.0
MOST_ROAD_KM = 2_000_000
# A site's own driveways are often cut off by a gate, so one this near a kept road stays.
_SITE_REACH_M = 1000.0
_LONGEST_MEAN_SEGMENT_M = 5000.0
_ROUNDING_M = 1e-5


@dataclass(frozen=True)
class _Chains:
    """All chains laid end to end: chain `c` is `steps[first[c]:first[c + 1]]`."""

    steps: Indices
    first: Indices
    start: Indices  # the point where each step starts
    end: Indices
    along_m: Floats  # the distance to the start of each step, and last the total


@dataclass(frozen=True)
class _Pieces:
    """Stretches of `_Chains.along_m` between two of the vertices at `lat` and `lon`."""

    chain: Indices
    from_m: Floats
    to_m: Floats
    ends: Indices
    lat: Floats
    lon: Floats


def compile_streets(streets: Streets, *, name: str) -> CompiledMap:
    """Builds the map at the default speeds. `name` stands for the source in messages."""
    lengths_m = streets.length_m
    if lengths_m.sum() > MOST_ROAD_KM * 1000:
        raise InputError(f"{name} has over {MOST_ROAD_KM:,} km of road. Cut it to a box.")
    # Edges are short, so a few very long lines would become millions of them.
    if lengths_m.sum() > _LONGEST_MEAN_SEGMENT_M * (len(lengths_m) + 4000):
        raise InputError(
            f"{name} has {lengths_m.sum() / 1000:,.0f} km of road in only {len(lengths_m):,} "
            "straight stretches. Check its positions and lengths."
        )
    kept = _in_largest_part(streets)
    if not kept.any():
        raise InputError(f"{name} has no roads to drive on: {_why_empty(streets)}")
    cut_off = _cut_off_sites(streets, kept)
    report = replace(
        streets.report,
        road_km=round(float(lengths_m[kept].sum()) / 1000, 3),
        unreachable_km=round(float(lengths_m[~kept].sum()) / 1000, 3),
        unreachable_sites=tuple(site.name for site in cut_off),
        air_bases=tuple(site.name for site in streets.air_bases),
    )
    streets = streets.only(kept)
    chains = _join(streets)
    pieces = _cut(streets, chains)
    graph, posted_kmh, piece = _as_graph(streets, chains, pieces)
    names = _street_names(streets, chains, pieces.from_m[piece], pieces.to_m[piece])
    untimed = CompiledMap(
        graph,
        hospitals=tuple(site for site in streets.hospitals if site not in cut_off),
        stations=tuple(site for site in streets.stations if site not in cut_off),
        credit=streets.credit,
        report=report,
        posted_kmh=posted_kmh,
        encoded_names=encode_names(*names, streets.landmarks),
    )
    return with_speeds(untimed, {}, use_maxspeed=True)


def _why_empty(streets: Streets) -> str:
    if len(streets.ends):
        return "all are one-way, and none leads back. Give a larger area."
    if streets.report.absent_nodes:
        return "its ways name nodes that it does not hold. Export it with its nodes."
    if streets.report.tight_ways and not streets.report.ways:
        return "all are too low, narrow or weak for the vehicle. Check its size."
    if streets.report.closed_ways and not streets.report.ways:
        return "all its ways are paths, or closed to an ambulance. Give a map with streets."
    return "it is cut short, or covers no streets. Check the area and get it again."


def _in_largest_part(streets: Streets) -> NDArray[np.bool_]:
    """The segments of the strongly connected part that has the most road."""
    if not len(streets.ends):
        return np.zeros(0, dtype=np.bool_)
    tails, heads = streets.ends[streets.is_open], streets.ends[:, ::-1][streets.is_open]
    size = len(streets.lat)
    links = coo_array((np.ones(len(tails)), (tails, heads)), shape=(size, size))
    _, part = connected_components(links.tocsr(), connection="strong")
    from_part, to_part = part[streets.ends].T
    inner = from_part == to_part
    largest = np.bincount(from_part, weights=streets.length_m * inner).argmax()
    kept: NDArray[np.bool_] = inner & (from_part == largest)
    return kept


def _cut_off_sites(streets: Streets, kept: NDArray[np.bool_]) -> list[Facility]:
    """The sites far from the kept roads and nearer to a dropped one, as on another island."""
    sites = [*streets.hospitals, *streets.stations]
    if not sites or kept.all():
        return []
    places = in_space_m([site.lat for site in sites], [site.lon for site in sites])
    to_kept_m, to_dropped_m = (
        KDTree(in_space_m(streets.lat[points], streets.lon[points])).query(places)[0]
        for points in (np.unique(streets.ends[kept]), np.unique(streets.ends[~kept]))
    )
    return [sites[i] for i in np.flatnonzero(to_kept_m > np.maximum(to_dropped_m, _SITE_REACH_M))]


def _next_steps(streets: Streets) -> Indices:
    """The step that continues each step, or -1 at a junction, a dead end or a change of road."""
    start = streets.ends.ravel()
    by_point = np.argsort(start, kind="stable")
    one, other = by_point[np.bincount(start)[start[by_point]] == 2].reshape(-1, 2).T
    same_road = streets.road_class[one // 2] == streets.road_class[other // 2]
    same_road &= ~np.isin(start[one], streets.mouths)
    for by_step in (streets.is_open.ravel(), streets.posted_kmh.ravel()):
        same_road &= (by_step[one ^ 1] == by_step[other]) & (by_step[other ^ 1] == by_step[one])
    one, other = one[same_road], other[same_road]
    following = np.full(len(start), -1, dtype=np.intp)
    following[one ^ 1], following[other ^ 1] = other, one
    return following


def _join(streets: Streets) -> _Chains:
    following = _next_steps(streets)
    # A connected map with no junction at all is one ring, which may start anywhere.
    openings = (np.flatnonzero(following < 0) ^ 1).tolist() or [0]
    next_step = following.tolist()
    taken = bytearray(len(streets.ends))
    ordered: list[int] = []
    first = [0]
    for step in openings:
        while step >= 0 and not taken[step // 2]:
            taken[step // 2] = True
            ordered.append(step)
            step = next_step[step]
        if len(ordered) > first[-1]:
            first.append(len(ordered))
    steps = np.array(ordered)
    return _Chains(
        steps=steps,
        first=np.array(first),
        start=streets.ends.ravel()[steps],
        end=streets.ends.ravel()[steps ^ 1],
        along_m=np.concatenate([[0.0], np.cumsum(streets.length_m[steps // 2])]),
    )


def _piece_counts(ends: Indices, lengths_m: Floats) -> Indices:
    """Enough pieces that none is long, none is a loop, and no two join the same vertices."""
    counts = np.ceil(lengths_m / LONGEST_EDGE_M).astype(np.intp)
    low, high = np.sort(ends, axis=1).T
    order = np.lexsort((lengths_m, high, low))
    longer_twins = order[1:][(np.diff(low[order]) == 0) & (np.diff(high[order]) == 0)]
    counts[longer_twins] = np.maximum(counts[longer_twins], 2)
    return np.maximum(counts, np.where(low == high, 3, 1))


def _cut(streets: Streets, chains: _Chains) -> _Pieces:
    end_points = np.stack([chains.start[chains.first[:-1]], chains.end[chains.first[1:] - 1]], 1)
    junctions, chain_ends = np.unique(end_points, return_inverse=True)
    chain_ends = chain_ends.reshape(-1, 2)
    bounds_m = chains.along_m[chains.first]
    lengths_m = np.diff(bounds_m)
    counts = _piece_counts(chain_ends, lengths_m)
    chain, rank = _spread(counts)
    from_m = bounds_m[chain] + lengths_m[chain] * rank / counts[chain]
    starts_at_cut = rank > 0
    cut_vertex = len(junctions) + np.cumsum(starts_at_cut) - 1
    tail = np.where(starts_at_cut, cut_vertex, chain_ends[chain, 0])
    head = np.where(rank < counts[chain] - 1, cut_vertex + 1, chain_ends[chain, 1])
    cut_lat, cut_lon = _positions_at(streets, chains, from_m[starts_at_cut])
    return _Pieces(
        chain=chain,
        from_m=from_m,
        to_m=np.append(from_m[1:], bounds_m[-1]),
        ends=np.stack([tail, head], axis=1),
        lat=np.concatenate([streets.lat[junctions], cut_lat]),
        lon=np.concatenate([streets.lon[junctions], cut_lon]),
    )


def _positions_at(streets: Streets, chains: _Chains, at_m: Floats) -> tuple[Floats, Floats]:
    index = chains.along_m.searchsorted(at_m, side="right") - 1
    share = (at_m - chains.along_m[index]) / np.diff(chains.along_m)[index]
    start, end = chains.start[index], chains.end[index]
    lat = streets.lat[start] + share * (streets.lat[end] - streets.lat[start])
    lon = streets.lon[start] + share * wrapped(streets.lon[end] - streets.lon[start])
    # Rounded as OSM rounds, so that the last bit of a machine's sine does not reach the hash.
    return lat.round(7), wrapped(lon).round(7)


def _as_graph(
    streets: Streets, chains: _Chains, pieces: _Pieces
) -> tuple[RoadGraph, NDArray[np.float32], Indices]:
    """An edge for each open direction of each piece; and each edge's posted limit and piece."""
    vertices = hilbert_order(np.stack([wrapped(pieces.lon - pieces.lon[0]), pieces.lat], axis=1))
    ends = np.argsort(vertices)[pieces.ends]
    steps = chains.steps[chains.first[pieces.chain]][:, None] ^ np.array([0, 1])
    piece, backward = np.nonzero(streets.is_open.ravel()[steps])
    order = np.lexsort((ends[piece, 1 - backward], ends[piece, backward]))
    piece, backward = piece[order], backward[order]
    step = steps[piece, backward]
    from_m, to_m = pieces.from_m[piece], pieces.to_m[piece]
    first_bend, bend_points = _bends(chains, from_m, to_m, backward)
    graph = RoadGraph(
        lat=pieces.lat[vertices],
        lon=pieces.lon[vertices],
        first_edge=ends[piece, backward].searchsorted(range(len(vertices) + 1)).astype(np.int32),
        head=ends[piece, 1 - backward].astype(np.int32),
        travel_ms=np.ones(len(piece), dtype=np.int32),
        length_m=(to_m - from_m).round(3).astype(np.float32),
        road_class=streets.road_class[step // 2],
        first_bend=first_bend.astype(np.int32),
        bends=np.stack([streets.lat[bend_points], streets.lon[bend_points]], 1).astype(np.float32),
        no_waiting=_no_waiting(streets, chains, pieces, ends),
    )
    return graph, streets.posted_kmh.ravel()[step], piece


def _no_waiting(
    streets: Streets, chains: _Chains, pieces: _Pieces, ends: Indices
) -> tuple[int, ...]:
    """The vertices at which every road is a motorway, a ramp, a bridge or a tunnel."""
    ends_m = np.stack([pieces.from_m + _ROUNDING_M, pieces.to_m - _ROUNDING_M], axis=1)
    is_barred = streets.no_waiting[chains.steps[chains.along_m.searchsorted(ends_m) - 1] // 2]
    return tuple(np.setdiff1d(ends[is_barred], ends[~is_barred]).tolist())


def _street_names(
    streets: Streets, chains: _Chains, from_m: Floats, to_m: Floats
) -> tuple[list[str], Indices]:
    """The names in use, and (edge, name) rows in which an edge's longest stretch comes first."""
    along_m = chains.along_m
    low = along_m.searchsorted(from_m + _ROUNDING_M, side="right") - 1
    edge, rank = _spread(along_m.searchsorted(to_m - _ROUNDING_M) - low)
    index = low[edge] + rank
    shared_m = np.minimum(along_m[index + 1], to_m[edge]) - np.maximum(along_m[index], from_m[edge])
    kinds = len(streets.names)
    keys, stretch = np.unique(
        edge * kinds + streets.naming[chains.steps[index] // 2], return_inverse=True
    )
    edge, naming = np.divmod(
        keys[np.lexsort((-np.bincount(stretch, shared_m), keys // kinds))], kinds
    )
    names = sorted({name for each in np.unique(naming).tolist() for name in streets.names[each]})
    numbers = {name: number for number, name in enumerate(names)}
    sizes = np.array([len(each) for each in streets.names])
    flat = np.array([numbers.get(name, -1) for each in streets.names for name in each], np.intp)
    row, rank = _spread(sizes[naming])
    return names, np.stack([edge[row], flat[(np.cumsum(sizes) - sizes)[naming[row]] + rank]], 1)


def _bends(
    chains: _Chains, from_m: Floats, to_m: Floats, backward: Indices
) -> tuple[Indices, Indices]:
    """Where each edge's bends begin, and the points strictly inside the edges in driving order."""
    low = chains.along_m.searchsorted(from_m, side="right")
    high = chains.along_m.searchsorted(to_m, side="left")
    edge, rank = _spread(high - low)
    index = np.where(backward[edge], high[edge] - 1 - rank, low[edge] + rank)
    return np.concatenate([[0], np.cumsum(high - low)]), chains.start[index]


def _spread(counts: Indices) -> tuple[Indices, Indices]:
    """For groups of these sizes laid end to end, each member's group and its rank there."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]
