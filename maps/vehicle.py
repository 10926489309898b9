"""The size of an ambulance, and the ways and barriers that stop it."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

from ..core.errors import InputError
from ..core.wording import quoted, suggestion


class VehicleSize(NamedTuple):
    """By default a van, without its mirrors."""

    height_m: float = 2.7
    width_m: float = 2.0
    length_m: float = 6.0
    weight_t: float = 3.5

    def __str__(self) -> str:
        return "{:g} m high, {:g} m wide, {:g} m long and {:g} t".format(*self)


VAN = VehicleSize()
NO_SIZE = VehicleSize(0, 0, 0, 0)
LARGEST_VEHICLE = VehicleSize(5, 4, 25, 60)

# For each measure: the key of its legal limit, and those of the room that there is.
_LIMIT_KEYS = (
    ("maxheight", ("maxheight:physical",)),
    ("maxwidth", ("maxwidth:physical", "width")),
    ("maxlength", ()),
    ("maxweight", ()),
)
SIZE_KEYS = (
    "bridge",
    *(f"{legal}{suffix}" for legal, _ in _LIMIT_KEYS for suffix in ("", ":emergency")),
    *(f"{legal}:conditional" for legal, _ in _LIMIT_KEYS),
    *(key for _, physical in _LIMIT_KEYS for key in physical),
)
_METRES = {"": 1.0, "m": 1.0, "cm": 0.01, "ft": 0.3048, "feet": 0.3048, "in": 0.0254}
_TONNES = {"": 1.0, "t": 1.0, "kg": 0.001, "st": 0.907185, "lt": 1.016047, "lbs": 0.000453592}
_AMOUNT = re.compile(r"(\d{1,6}(?:[.,]\d{1,3})?) ?([a-z]*)")
_FEET = re.compile(r"""(\d{1,3}(?:\.\d)?) ?(?:'|\u2032|ft) ?(?:(\d{1,2}) ?(?:"|''|\u2033|in)?)?""")
_EXEMPTION = re.compile(r"no(ne)? ?@[ (]*(destination|emergency|delivery)")


def checked_size(measures: Mapping[str, float]) -> VehicleSize:
    """Checks a vehicle's measures. Those that are left out are a van's."""
    largest = LARGEST_VEHICLE._asdict()
    for name, value in measures.items():
        if name not in largest:
            raise InputError(f"A vehicle has no {quoted(name)}. {suggestion(name, largest)}")
        if not 0 < value <= largest[name]:
            raise InputError(
                f"The vehicle's {name} is {value:g}; give over 0 and up to {largest[name]:g}."
            )
    return VehicleSize(**{name: float(value) for name, value in measures.items()})


def fits(tags: Mapping[str, str], vehicle: VehicleSize, *, admitted: bool) -> bool:
    """`tags` are in lower case. A limit that cannot be read stops nothing.

    A weight limit off a bridge keeps lorries out of a street, and not a vehicle that is `admitted`.
    """
    for (legal, physical), size in zip(_LIMIT_KEYS, vehicle, strict=True):
        is_weight = legal == "maxweight"
        is_exempt = _EXEMPTION.search(tags.get(f"{legal}:conditional", "")) or (
            is_weight and admitted and tags.get("bridge", "no") in ("", "no")
        )
        limits = [tags.get(f"{legal}:emergency") or ("" if is_exempt else tags.get(legal, ""))]
        limits += [tags.get(key, "") for key in physical]
        for text in filter(None, limits):
            if 0 < parse_measure(text, _TONNES if is_weight else _METRES) < size - 1e-6:
                return False
    return True


def parse_measure(text: str, units: Mapping[str, float] = _METRES) -> float:
    """Reads a limit in metres or tonnes, or 0 if it is unreadable. Of several, the least counts."""
    amounts = []
    for part in map(str.strip, text.split(";")):
        if units is _METRES and (feet := _FEET.fullmatch(part)):
            amounts.append(float(feet[1]) * _METRES["ft"] + int(feet[2] or 0) * _METRES["in"])
        elif (amount := _AMOUNT.fullmatch(part)) and amount[2] in units:
            has_thousands = amount[2] in ("kg", "lbs") and re.search(r",\d{3}$", amount[1])
            number = amount[1].replace(",", "" if has_thousands else ".")
            amounts.append(float(number) * units[amount[2]])
    return min(amounts, default=0.0)
