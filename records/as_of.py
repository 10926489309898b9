"""Winds a finished call's record back to an earlier time, for the replay."""

from __future__ import annotations

from dataclasses import replace

from msgspec import structs

from ..core.rules import Rules
from .explain import priority_at
from .needs import orders_of, requests_in
from .run import CallRecord


def as_of(entry: CallRecord, rules: Rules, time_s: float) -> CallRecord:
    """The record with all that had not happened yet taken out."""

    def past(happened_s: float | None) -> float | None:
        return happened_s if happened_s is not None and happened_s <= time_s else None

    orders = [
        replace(
            order,
            arrived_s=past(order.arrived_s),
            at_hospital_s=past(order.at_hospital_s),
            cleared_s=past(order.cleared_s),
            void_arrival_s=past(order.void_arrival_s),
            is_declined=order.is_declined and past(order.cleared_s) is not None,
        )
        for order in orders_of(entry)
        if order.dispatched_s <= time_s
    ]
    going = {o.request: o for o in orders if o.arrived_s is None and o.cleared_s is None}
    requests = []
    for request in requests_in(entry, rules):
        if request.requested_s <= time_s:
            times_s = past(request.arrived_s), past(request.withdrawn_s)
            request = replace(request, arrived_s=times_s[0], withdrawn_s=times_s[1])
            if request.arrived_s is None:
                keys = [key for key in (request.id, *request.replaces) if key in going]
                request.unit = going[keys[0]].unit if keys else None
            if request.override and request.override.time_s > time_s:
                request.override = None
            requests.append(request)
    then = replace(
        entry,
        call=structs.replace(entry.call, priority=priority_at(entry, time_s)),
        dispatched_s=past(entry.dispatched_s),
        arrived_s=past(entry.arrived_s),
        at_hospital_s=past(entry.at_hospital_s),
        hospital=None if past(entry.at_hospital_s) is None else entry.hospital,
        cleared_s=past(entry.cleared_s),
        cancelled_s=past(entry.cancelled_s),
        responses=orders,
        requests=requests,
        actions=[action for action in entry.actions if action.time_s <= time_s],
    )
    if then.arrived_s is None and then.cancelled_s is None:
        then.unit = next((order.unit for order in going.values()), None)
    return then
