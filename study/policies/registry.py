"""Policies by name: the built-in ones, any pair of rules, and those in a user's own Python file."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from difflib import get_close_matches
from typing import NamedTuple

from ...core.errors import InputError
from ...core.unit_rule import UnitRule, check_rule, name_of
from ...runtime.plugins import is_reference, load_unit_rule
from . import swarm_central
from .base import DispatchRule, Policy, PositioningRule
from .compliance import compliance_table, street_table
from .dmexclp import dmexclp
from .double_standard import double_standard
from .dynaroc import dynaroc
from .k_medoid import k_medoid
from .lloyd import lloyd
from .nearest import home_station, nearest_idle
from .plugin import load_policy, load_rule
from .preparedness_dispatch import REVIEW_S, by_preparedness
from .reassignment import reassign, reassign_in_turn
from .service_centres import service_centres
from .station_voronoi import station_voronoi
from .swarm_posts import swarm_posts
from .teleport import p_median_posts
from .tuned_table import tuned_table

SWARM = "swarm"  # the agents themselves, and so not a `Policy`
SWARM_DESCRIPTION = "No dispatcher: each unit bids for calls and picks posts with its neighbours."
CURRENT = "current"  # whichever policy the scenario names
CURRENT_DESCRIPTION = "The stand-in for today's practice: as calibrated, or else nearest."


class Dispatcher(NamedTuple):
    rule: DispatchRule
    description: str
    review_s: float | None = None


class Positioner(NamedTuple):
    rule: PositioningRule
    description: str


DISPATCH = {
    "nearest": Dispatcher(nearest_idle, "Nearest idle unit, first come first served"),
    "reassign": Dispatcher(reassign, "Optimal reassignment (DAAM, Billhardt et al.)"),
    "hungarian": Dispatcher(reassign_in_turn, "Optimal reassignment in call order (Meinzer)"),
    "preparedness": Dispatcher(by_preparedness, "By priority and preparedness", REVIEW_S),
    "auction": Dispatcher(
        swarm_central.swarm_dispatch, "By the swarm's costs", swarm_central.REVIEW_S
    ),
}
POSITIONING = {
    "home": Positioner(home_station, "back to the home station"),
    "lloyd": Positioner(lloyd, "to straight-line centres of demand (DARM, Billhardt et al.)"),
    "k-medoid": Positioner(k_medoid, "to the medoids of the demand (Meinzer)"),
    "station-voronoi": Positioner(station_voronoi, "to stations by size of district (Meinzer)"),
    "dynaroc": Positioner(dynaroc, "moves when preparedness is low (DYNAROC)"),
    "service-centres": Positioner(service_centres, "to centres of survival by road (Wang et al.)"),
    "dmexclp": Positioner(dmexclp, "to the station that adds most expected cover (DMEXCLP)"),
    "compliance-table": Positioner(compliance_table, "to the stations of a compliance table"),
    "street-table": Positioner(street_table, "by a compliance table on the swarm's own posts"),
    "tuned-table": Positioner(tuned_table, "by a compliance table that is tuned by simulation"),
    "ddsm": Positioner(double_standard, "to stations for double cover (Gendreau et al.)"),
    "p-median": Positioner(p_median_posts, "to the posts with the least mean drive"),
}


def pair(dispatch: str, positioning: str, name: str | None = None) -> Policy:
    """Each rule is a built-in name, or a function of the user's as FILE.py:NAME."""
    if dispatch == SWARM:
        return swarm_with(load_unit_rule(positioning), f"{SWARM}+{positioning.rpartition(':')[2]}")
    if is_reference(dispatch):
        dispatcher = Dispatcher(load_rule(dispatch), f"Dispatch by {dispatch}")
    else:
        dispatcher = DISPATCH[_known(dispatch, DISPATCH, "dispatch rule")]
    if is_reference(positioning):
        positioner = Positioner(load_rule(positioning), f"posts by {positioning}")
    else:
        positioner = POSITIONING[_known(positioning, POSITIONING, "positioning rule")]
    return Policy(
        name or "+".join(part.rpartition(":")[2] for part in (dispatch, positioning)),
        dispatcher.rule,
        positioner.rule,
        f"{dispatcher.description}; {positioner.description}.",
        dispatcher.review_s,
    )


def _known(name: str, names: Iterable[str], kind: str, more: str = "") -> str:
    names = list(names)
    if name not in names:
        hint = "".join(f" Did you mean {close}?" for close in get_close_matches(name, names, 1))
        raise InputError(
            f"There is no {kind} {name!r}.{hint} Choose from {', '.join(names)}{more}."
        )
    return name


# A positioning rule that came with no dispatch rule of its own gets the strongest one.
POLICIES = {
    policy.name: policy
    for policy in [
        pair("nearest", "home", "nearest"),
        pair("reassign", "home", "reassign"),
        pair("reassign", "lloyd", "daam-darm"),
        pair("hungarian", "k-medoid", "k-medoid"),
        pair("hungarian", "station-voronoi", "station-voronoi"),
        pair("preparedness", "dynaroc", "dynaroc"),
        pair("reassign", "service-centres", "service-centres"),
        pair("reassign", "dmexclp", "dmexclp"),
        pair("reassign", "compliance-table", "compliance-table"),
        pair("reassign", "street-table", "street-table"),
        pair("reassign", "tuned-table", "tuned-table"),
        pair("reassign", "ddsm", "ddsm"),
        Policy(
            "swarm-central",
            swarm_central.swarm_dispatch,
            swarm_posts,
            "The swarm's own method, run by one controller that sees everything.",
            swarm_central.REVIEW_S,
        ),
        Policy(
            "teleport",
            reassign,
            p_median_posts,
            "An unreal yardstick, in which idle units jump to the best posts in no time.",
            teleports=True,
        ),
    ]
}


def swarm_with(rule: UnitRule, name: str | None = None) -> Policy:
    """The real agents, each with its own copy of this positioning rule."""
    check_rule(rule, f"{rule!r:.60}")
    return replace(
        POLICIES["swarm-central"],
        name=name or f"{SWARM}+{name_of(rule)}",
        description=f"The swarm's agents, each choosing its post by the rule {name_of(rule)}.",
        unit_rule=rule,
    )


def is_swarm(policy: str | Policy) -> bool:
    """Whether the real agents run, with the built-in rule or another."""
    if isinstance(policy, str):
        return policy.partition("+")[0] == SWARM
    return policy.unit_rule is not None


def checked_policy(policy: str | Policy) -> str | Policy:
    """What `simulate` takes. A wrong name fails here, before any long run."""
    if not isinstance(policy, str | Policy):
        raise InputError("Give a policy's name, a Policy, or swarm_with(rule) for a unit's rule.")
    is_named = isinstance(policy, str) and policy not in (SWARM, CURRENT)
    return find_policy(str(policy)) if is_named else policy


def find_policy(name: str) -> Policy:
    """A built-in policy or rule, DISPATCH+POSITIONING, or a user's `Policy` as FILE.py:NAME."""
    # A plus sign may also be part of a file's path.
    for index in (index for index, letter in enumerate(name) if letter == "+"):
        if name[:index].replace("-", "_").isidentifier() or is_reference(name[:index]):
            return pair(name[:index], name[index + 1 :])
    if is_reference(name):
        return load_policy(name)
    if name.endswith(".py"):
        raise InputError(f"Name the policy in {name} too, as {name}:NAME.")
    if name == SWARM:
        raise InputError("The swarm is not a centralised policy.")
    if name == CURRENT:
        raise InputError("What `current` does depends on the scenario. Give it by name.")
    if name not in POLICIES and name in DISPATCH:
        return pair(name, "home", name)
    if name not in POLICIES and name in POSITIONING:
        return pair("reassign", name, name)
    more = "; or give DISPATCH+POSITIONING, or FILE.py:NAME"
    return POLICIES[_known(name, [SWARM, CURRENT, *POLICIES], "policy", more)]
