"""Names for a city's posts, which crews and dispatchers see."""

from __future__ import annotations

from collections import Counter
from functools import lru_cache
from pathlib import Path

from ..core.region import Place, Region
from ..maps.store import open_map


@lru_cache(maxsize=1)  # a kit is written for each unit
def named_posts(region: Region, map_path: Path | None) -> tuple[Place, ...]:
    """A station or a post from a file keeps its name. Any other is named after its streets."""
    names = open_map(map_path).names if map_path else None
    places, uses = [], Counter(map(region.post_name, region.posts))
    for vertex in region.posts:
        if not (name := region.post_name(vertex)):
            street = names.describe(vertex) if names else ""
            uses[street or "Post"] += 1
            if street:
                name = street if uses[street] == 1 else f"{street} ({uses[street]})"
            else:
                name = f"Post {uses['Post']}"
        places.append(Place(name, *region.graph.position(vertex), vertex))
    return tuple(places)
