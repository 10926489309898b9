"""What the readers of layers share: shapes in degrees, and the limit on their number."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from ..core.errors import InputError
from ..core.graph import Floats
from ..core.wording import quoted

BATCH_FEATURES = 2000
_DEGREES = "EPSG:4326"


def check_count(path: Path, features: int, *, size: int) -> None:
    """A real feature takes at least a byte, however well it is packed."""
    if features > 100_000 + size:
        raise InputError(f"{path} claims {features:,} rows, more than a file of its size can hold.")


class Unprojector:
    """Brings a layer's shapes to degrees. The file's own system counts before the user's."""

    def __init__(self, path: Path, stated: Any, given: str | None, notes: list[str]) -> None:
        self._path, self._stated, self._given, self._notes = path, stated, given, notes
        self._transform: Callable[[Floats], Floats] | None = None

    def __call__(self, wkb: Any) -> Any:
        """A shape with a coordinate that is no number becomes None, as one that is absent."""
        with np.errstate(invalid="ignore"):
            shapes = shapely.force_2d(shapely.from_wkb(wkb, on_invalid="fix"))
        points, owners = shapely.get_coordinates(shapes, return_index=True)
        shapes[owners[~np.isfinite(points).all(axis=1)]] = None
        points = shapely.get_coordinates(shapes)
        if not len(points):
            return shapes
        self._transform = self._transform or self._choose(points)
        with np.errstate(over="ignore"):
            return shapely.transform(shapes, self._transform)

    def _choose(self, points: Floats) -> Callable[[Floats], Floats]:
        in_range = (np.abs(points) <= 180).all(axis=1).mean() > 0.5
        stated = _known(self._stated)
        # GeoJSON is in degrees by definition, and is often exported in metres all the same.
        if stated and (in_range or not stated.is_geographic):
            source = stated
            if self._given and stated != _known(self._given):
                self._notes.append(
                    f"It states its system, {quoted(stated.name)}, so --crs is unused."
                )
        elif self._given:
            if (given := _known(self._given)) is None:
                raise InputError(
                    f"{quoted(self._given)} is not a coordinate system such as EPSG:2227."
                )
            source = given
        elif in_range:
            source = CRS(_DEGREES)
            self._notes.append("It states no coordinate system, and was read as degrees.")
        else:
            raise InputError(
                f"{self._path} has positions that are not degrees, and does not say what they are "
                "(a shapefile says so in its .prj). Name the system with --crs, such as EPSG:2227."
            )
        transformer = Transformer.from_crs(source, _DEGREES, always_xy=True)
        return lambda xy: np.array(transformer.transform(*xy.T.tolist())).T.round(7)


@lru_cache
def _known(text: str | None) -> CRS | None:
    try:
        system = CRS(text) if text else None
    except ProjError:
        return None
    is_usable = system and (system.is_geographic or system.is_projected)
    return system if is_usable and system and "undefined" not in system.name.lower() else None
