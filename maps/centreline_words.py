"""The words and codes in which agencies describe their road centrelines."""

from __future__ import annotations

import re
from functools import lru_cache

from .names import search_key

CLOSED = "closed"
ONEWAY_TAGS = {"both": "no", "forward": "yes", "backward": "-1", CLOSED: "reversible"}

# What is no street at all, or not yet, or no longer. H3010 and the like are the US Census's.
_NO_STREET = (
    r"\b(propos|plann|paper|unbuilt|not (built|constructed)|unconstructed|unopened|future|projet"
    "|geplant|construction|abandon|vacated|retired|demolished|removed|inactive|closed|river|stream"
    r"|creek|canal|ditch|drain|shore|water|hydro|rail|tram|subway|ferry|boundary)|^[hlpr][0-4]\d{3}$"
)
# The first pattern that a value matches gives its class.
_CLASS_WORDS = {
    CLOSED: rf"{_NO_STREET}|\b(foot|cycle|bike|bridle|pedestrian|path|steps|stair|trail|track|walk"
    "|sidewalk|private|driveway|sentier|escalier)|^s1(500|710|720|740|750|780|820|830)$",
    "motorway": "motorway|freeway|interstate|expressway|autobahn|autoroute|autopista|^s1100$",
    "secondary": "secondary|minor arterial|arterial minor|^b road",
    "primary": "primary|arterial|highway|^a road|^s1200$",
    "tertiary": "tertiary|collector|ramp|^s1630$",
    "residential": "residential|local|^street$|minor road|^s1400$",
    "service": "service|alley|laneway|^s1(640|730)$",
}
RAMP = re.compile(r"ramp|slip ?road|bretelle|_link$|^s1630$", re.IGNORECASE)
_DIRECTION_WORDS = {
    "both": "b both no n 0 false 2 twoway tw bi bidirectional bothdirections bothways doublesens"
    " notoneway none null",
    "forward": "ft f yes y 1 true forward with w positive indirection sensdirect fromto oneway"
    " samedirection followdigitizationdirection onewaydigitizingdirection",
    "backward": "tf t -1 reverse backward against a negative inoppositedirection sensinverse tofrom"
    " oppositedirection againstdigitizationdirection onewayagainstdigitizingdirection",
    CLOSED: "nv closed reversible",
}
DIRECTION_OF = {"": "both"} | {
    word: way for way, words in _DIRECTION_WORDS.items() for word in words.split()
}


def _words(cell: str) -> str:
    return search_key(cell[:100].replace("_", " "))


@lru_cache(maxsize=4096)
def class_of(cell: str) -> str | None:
    words = _words(cell)
    return next((name for name, pattern in _CLASS_WORDS.items() if re.search(pattern, words)), None)


def is_no_street(cell: str) -> bool:
    return bool(re.search(_NO_STREET, _words(cell)))


def direction_code(cell: str) -> str:
    """The cell as `DIRECTION_OF` spells it. A sign alone, such as `-`, stays as it is."""
    return re.sub(r"(?<=\d)[.,]0+$|(?<=.)[ _()-]", "", cell[:100].casefold())
