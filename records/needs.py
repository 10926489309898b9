"""A call's orders and requests, rebuilt where an older record did not keep them."""

from __future__ import annotations

from ..core.needs import call_id_of, is_stand_in, need_of, needs_of, request_id
from ..core.rules import Rules
from .run import CallRecord, RequestRecord, UnitResponse


def orders_of(record: CallRecord) -> list[UnitResponse]:
    """The call's orders. A record of the first release holds only the one that counted."""
    if record.responses or record.unit is None or record.dispatched_s is None:
        return record.responses
    order = record.call.id, need_of(record.call), record.unit, record.dispatched_s
    times_s = record.arrived_s, record.at_hospital_s, record.cleared_s
    return [UnitResponse(*order, *times_s, record.hospital)]


def requests_in(record: CallRecord, rules: Rules) -> list[RequestRecord]:
    """The call's requests. If none were kept, they follow from its needs and its orders."""
    if record.requests:
        return record.requests
    call = record.call
    requests = {
        (key := request_id(call.id, index)): RequestRecord(key, need, call.received_s)
        for index, need in enumerate(needs_of(rules, call))
    }
    for order in orders_of(record):
        if not is_stand_in(order.request):
            later = RequestRecord(order.request, order.need, order.dispatched_s)
            request = requests.setdefault(order.request, later)
            if order.arrived_s is not None and request.arrived_s is None:
                request.unit, request.arrived_s = order.unit, order.arrived_s
    for request in requests.values():
        request.withdrawn_s = record.cancelled_s if request.arrived_s is None else None
    return list(requests.values())


def split_request(request: str) -> tuple[str, str]:
    """The call's id, and a printable key that is empty for its first request."""
    call_id, keys = call_id_of(request), []
    while request := request[len(call_id_of(request)) + 1 :]:
        keys.append(call_id_of(request))
    return call_id, "/".join(keys)


def join_request(call_id: str, key: str | None) -> str:
    for part in (key or "").split("/"):
        call_id = request_id(call_id, part)
    return call_id
