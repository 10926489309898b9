"""A road closure as a user names it, by street or by area, made into a notice."""

from __future__ import annotations

import numpy as np

from ..core.errors import InputError
from ..core.graph import RoadGraph
from ..core.notices import ALWAYS_S, MAX_CLOSED_EDGES, Notice, closed_edges
from ..core.wording import quoted
from ..maps.names import MapNames

Box = tuple[float, float, float, float]  # west, south, east, north


def check_box(box: Box) -> Box:
    west, south, east, north = box
    if not (-180 <= west < east <= 180 and -90 <= south < north <= 90):
        raise InputError(
            f"A box is [west, south, east, north] in degrees, longitude first, unlike {list(box)}."
        )
    return box


def closure_notice(
    notice_id: str,
    graph: RoadGraph,
    names: MapNames | None,
    *,
    street: str | None = None,
    box: Box | None = None,
    start_s: float = -ALWAYS_S,
    end_s: float = ALWAYS_S,
) -> Notice:
    """With both `street` and `box`, it closes the part of the street that is in the box.

    `names` is needed only for a street.
    """
    if end_s <= start_s:
        raise InputError("A closure must end after it starts.")
    is_in_box = None
    if box is not None:
        is_in_box = closed_edges(graph, [Notice(notice_id, box=check_box(box))])
        if not is_in_box.any():
            raise InputError(
                f"There is no road in the box {list(box)}. It is [west, south, east, north], and "
                f"the map's is [{graph.lon.min():.4f}, {graph.lat.min():.4f}, "
                f"{graph.lon.max():.4f}, {graph.lat.max():.4f}]."
            )
    if street is None:
        if box is None:
            raise InputError("A closure needs a street or a box.")
        return Notice(notice_id, start_s, end_s, box=box)
    edges = (names or MapNames(graph)).edges_of(street)
    if is_in_box is not None and not len(edges := edges[is_in_box[edges]]):
        raise InputError(f"No part of {quoted(street)} is in the box.")
    ends = np.unique(np.stack([graph.tail[edges], graph.head[edges]], axis=1), axis=0).tolist()
    if len(ends) > MAX_CLOSED_EDGES:
        raise InputError(f"{quoted(street)} is too long to close whole. Give a box as well.")
    return Notice(notice_id, start_s, end_s, street=street[:300], edges=tuple(map(tuple, ends)))
