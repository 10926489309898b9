"""The rules that a scenario's keys give, with every need in them checked."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import msgspec
from msgspec.structs import replace

from ...core.errors import InputError
from ...core.region import FleetConfig, UnitSpec
from ...core.rules import ANY_AMBULANCE, Driving, Rules
from ...core.wording import quoted
from ..tables.lists import find_name
from .schema import Settings

JOB_DRIVING_S = 600.0  # a rough allowance for a job's drives, to the patient and to hospital
# By priority from 2: the share of the ambulances that one call may keep busy, and its least wave.
_WAVES = ((1 / 2, 2), (1 / 4, 1))


@contextmanager
def at_key(key: str) -> Iterator[None]:
    """Names the key, or the file and line, that an error is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def rules_of(
    settings: Settings,
    survival_table: tuple[tuple[float, float], ...] = (),
    priority_shares: Sequence[float] = (1, 1, 1),
) -> Rules:
    """The scenario's rules, which `with_fleet` completes once the fleet is known."""
    keys = settings.model_dump(
        include={"dispatch", "positioning", "survival", "crews"}, exclude_none=True
    )
    keys["survival"]["table"] = survival_table
    driving = settings.driving.over(Driving())
    rules = replace(
        msgspec.convert(keys, Rules),
        service=settings.service.expected(priority_shares),
        driving=driving,
        unit_types=tuple(kind.unit_type(driving) for kind in settings.unit_types)
        or Rules().unit_types,
    )
    kinds = []
    for number, kind in enumerate(rules.unit_types, 1):
        with at_key(f"unit_types[{number}]"):
            served, helped = (
                find_needs(rules, it) for it in (kind.also_serves, kind.stands_in_for)
            )
            if not kind.transports and (carried := [*filter(rules.is_for_transport, served)]):
                raise InputError(
                    f"{quoted(kind.name)} does not transport, so it cannot serve "
                    f"{quoted(carried[0])}. With stands_in_for, it may go first."
                )
            if met := [
                need for need in helped if rules.meets(replace(kind, also_serves=served), need)
            ]:
                raise InputError(f"{quoted(kind.name)} meets {quoted(met[0])}, so is no stand-in.")
        kinds.append(replace(kind, also_serves=served, stands_in_for=helped))
    with at_key("dispatch.needs"):
        needs = tuple(find_needs(rules, needs) for needs in settings.dispatch.needs)
    return replace(rules, unit_types=tuple(kinds), dispatch=replace(rules.dispatch, needs=needs))


def find_needs(rules: Rules, given: Iterable[str]) -> tuple[str, ...]:
    """Spells the needs as the scenario does. A need is a type's name, or any ambulance."""
    known = dict.fromkeys([*(kind.name for kind in rules.unit_types), ANY_AMBULANCE])
    try:
        return tuple(find_name(need, known, "need") for need in given)
    except InputError as error:
        hint = " Each of [[unit_types]] is a need too." if len(known) == 1 else ""
        raise InputError(f"{error}{hint}") from None


def with_fleet(rules: Rules, fleet: Sequence[UnitSpec]) -> Rules:
    """Adds the number of units of each type, where there are several types."""
    if len(rules.unit_types) == 1:
        return rules
    counts = Counter(rules.unit_type(unit.type).name for unit in fleet)
    kinds = tuple(replace(kind, count=counts[kind.name]) for kind in rules.unit_types)
    return replace(rules, unit_types=kinds)


def with_usual_waves(rules: Rules, fleet: Sequence[UnitSpec]) -> Rules:
    """Waves small enough that a call which is not urgent leaves most ambulances free."""
    service = rules.service
    job_s = JOB_DRIVING_S + service.on_scene_s + service.transport_share * service.handover_s
    ambulances = sum(rules.unit_type(unit.type).transports for unit in fleet)
    freed = ambulances * min(rules.dispatch.wave_s / job_s, 1)  # between two waves, if all work
    second, third = (max(round(share * freed), least) for share, least in _WAVES)
    return replace(rules, dispatch=replace(rules.dispatch, wave_units=(0, second, third)))


def as_sized_before(
    config: FleetConfig, fleet: Sequence[UnitSpec], before: FleetConfig
) -> FleetConfig:
    """Restores from `before` the settings that depend only on the size of the fleet.

    Units act differently when a type has no unit or one, so such a count is never restored.
    """
    rules, counts = config.rules, {kind.name: kind.count for kind in before.rules.unit_types}
    if rules == with_usual_waves(rules, fleet):
        waves = before.rules.dispatch.wave_units
        rules = replace(rules, dispatch=replace(rules.dispatch, wave_units=waves))
    kinds = tuple(
        replace(kind, count=counts[kind.name])
        if min(kind.count, counts.get(kind.name, 0)) > 1
        else kind
        for kind in rules.unit_types
    )
    rules = replace(rules, unit_types=kinds)
    return replace(config, rules=rules, demand=before.demand, demand_by_type=before.demand_by_type)


def check_needs_are_met(rules: Rules, fleet: Sequence[UnitSpec], needs: Iterable[str]) -> None:
    """A call with a need that no unit meets would wait for ever."""
    kinds = {rules.unit_type(unit.type) for unit in fleet}
    for need in needs:
        if not any(rules.meets(kind, need) for kind in kinds):
            raise InputError(
                f"Some calls need {quoted(need)}, and no unit of the fleet can meet that. Give "
                "units that type in the fleet file, or add it to another type's also_serves."
            )
