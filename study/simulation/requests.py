"""A centralised run's open calls, and the request for each unit that they need."""

from __future__ import annotations

from dataclasses import dataclass, field
from math import inf

from ...core.calls import Call
from ...core.needs import is_stand_in, need_of
from ...records.run import CallRecord, RequestRecord, UnitResponse
from ..policies.base import Patient, Unit


@dataclass(slots=True, eq=False)
class OpenRequest:
    call: Call  # with one need, as `core.needs` makes it
    incident: Incident
    patient: Patient
    record: RequestRecord
    unit: Unit | None = None
    response: UnitResponse | None = None  # that unit's
    is_over: bool = False
    stand_in: OpenRequest | None = None
    has_sought_stand_in: bool = False

    @property
    def is_reached(self) -> bool:
        return self.record.arrived_s is not None

    @property
    def is_stand_in(self) -> bool:
        return is_stand_in(self.call.id)

    def give_to(self, unit: Unit, time_s: float) -> None:
        self.unit, self.record.unit = unit, unit.id
        self.response = UnitResponse(self.call.id, self.patient.need, unit.id, time_s)
        self.incident.record.responses.append(self.response)

    def release(self, time_s: float) -> None:
        """Its unit has finished, or stands down."""
        if self.response:
            self.response.cleared_s = time_s
        if not self.is_reached:
            self.record.unit = None
        self.unit = self.response = None


@dataclass(slots=True, eq=False)
class Incident:
    record: CallRecord
    requests: list[OpenRequest] = field(default_factory=list)

    @property
    def is_reached(self) -> bool:
        return any(request.is_reached for request in self.requests)

    @property
    def is_over(self) -> bool:
        return all(request.is_over for request in self.requests)

    def add(self, call: Call, requested_s: float, asked_by: str | None = None) -> OpenRequest:
        own_id, number = self.record.call.id, len(self.requests) + 1
        name = f"{own_id}/{number}" if self.requests else own_id
        patient = Patient(name, call.vertex, call.priority, call.received_s, need_of(call))
        record = RequestRecord(call.id, patient.need, requested_s, asked_by=asked_by)
        request = OpenRequest(call, self, patient, record)
        self.requests.append(request)
        if not request.is_stand_in:
            self.record.requests.append(record)
        return request

    def fill_record(self) -> None:
        """The call's own fields, from its responses."""
        record = self.record
        standing = [r for r in record.responses if r.arrived_s is not None or r.cleared_s is None]
        if standing:
            first = min(standing, key=lambda r: (r.arrived_s is None, r.arrived_s or 0))
            record.unit, record.dispatched_s = first.unit, first.dispatched_s
            record.arrived_s = first.arrived_s
        if carried := [response for response in standing if response.hospital]:
            first = min(carried, key=lambda response: response.at_hospital_s or inf)
            record.hospital, record.at_hospital_s = first.hospital, first.at_hospital_s
