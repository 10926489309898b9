"""The broker's figures for Prometheus. None names a patient or a place."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, get_args

from aiohttp import web
from prometheus_client import CollectorRegistry, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector

from ..broker.shell import BrokerShell
from ..broker.visits import point_of
from ..core.vehicle import State
from ..records.crews import CrewLog
from ..records.run import CallRecord
from ..viewer.views import AlertKind
from ..wire.entries import Entry
from .alerts import AlertList
from .notice_routes import NoticeRoutes
from .views import link_faults, queue_of, status_of, unit_names

_RESPONSE_BUCKETS_S = (60, 120, 180, 240, 300, 360, 480, 600, 900, 1200, 1800, 3600)
_CREW_COUNTERS = (
    ("relocations", "relocations", "New posts given to idle units."),
    ("overtime_seconds", "overtime_s", "Time on a call outside any shift."),
    ("shifts", "shifts", "Shifts seen from start to end."),
    ("missed_breaks", "missed_breaks", "Those of them that lacked a break that was owed."),
)


class BrokerCollector(Collector):
    def __init__(self, shell: BrokerShell, alerts: AlertList, notices: NoticeRoutes) -> None:
        self._shell = shell
        self._alerts = alerts
        self._notices = notices
        self._unreached = set(shell.intake.state.unreached)
        self._unmet = set(shell.intake.state.waiting)
        self._cancelled: Counter[str] = Counter()
        now_s = shell.clock.now_s()
        self._crews = {spec.id: CrewLog(shell.region, spec, now_s) for spec in shell.fleet}
        for point in shell.intake.state.units.values():
            if crew_log := self._crews.get(point.unit):
                crew_log.follow(point)
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)
        self._responses = Histogram(
            "ambuswarm_response_seconds",
            "From a call's receipt until a unit reached it, in scenario time.",
            ["priority"],
            buckets=_RESPONSE_BUCKETS_S,
            registry=self._registry,
        )
        self._responses_by_need = Histogram(
            "ambuswarm_need_response_seconds",
            "From when a need was asked for until a unit that meets it came, in scenario time.",
            ["need"],
            buckets=_RESPONSE_BUCKETS_S,
            registry=self._registry,
        )
        shell.call_listeners.append(self._on_call)
        shell.listeners.append(self._on_entries)

    async def serve(self, request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(body=encode(self._registry), headers={"Content-Type": content_type})

    def collect(self) -> Iterator[Metric]:
        yield from self._board()
        yield from self._shifts()
        yield from self._health()

    def _board(self) -> Iterator[Metric]:
        shell = self._shell
        status, queue, alerts = status_of(shell), queue_of(shell), self._alerts.present()
        yield CounterMetricFamily("ambuswarm_calls_received", "Calls taken.", status.calls)
        yield CounterMetricFamily(
            "ambuswarm_calls_served", "Patients reached.", status.calls_served
        )
        cancelled = ((was_sent, self._cancelled[was_sent]) for was_sent in ("false", "true"))
        yield _labelled(
            "calls_cancelled", "Before a unit came.", ["unit_sent"], cancelled, CounterMetricFamily
        )
        states = [("waiting", status.calls_waiting), ("assigned", status.calls_assigned)]
        yield _labelled("calls", "Calls that need a unit.", ["state"], states)
        overdue = (str(call.priority) for call in queue if call.overdue)
        yield _tally("calls_overdue", "Not reached, and past target.", "priority", "123", overdue)
        if status.on_target_share is not None:
            yield GaugeMetricFamily(
                "ambuswarm_on_target_ratio",
                "Of recent calls. An overdue one counts as missed.",
                status.on_target_share,
            )
        yield GaugeMetricFamily(
            "ambuswarm_longest_wait_seconds",
            "The age of the oldest call not yet reached, in scenario time.",
            max((status.time_s - c.received_s for c in queue if c.arrived_s is None), default=0.0),
        )
        yield self._units()
        yield GaugeMetricFamily(
            "ambuswarm_units_free", "Connected, idle and able to transport.", status.units_free
        )
        kinds = get_args(AlertKind)
        standing = (alert.kind for alert in alerts if alert.ended_s is None)
        yield _tally("alerts", "Alerts whose cause stands.", "kind", kinds, standing)
        unseen = (alert.kind for alert in alerts if not alert.acknowledged_by)
        yield _tally("alerts_unacknowledged", "Whether or not they stand.", "kind", kinds, unseen)
        in_force = [
            *("closure" for one in self._notices.closures() if one.in_force),
            *("diversion" for one in self._notices.diversions() if one.in_force),
        ]
        yield _tally("notices", "In force.", "kind", ("closure", "diversion"), in_force)

    def _shifts(self) -> Iterator[Metric]:
        for crew_log in self._crews.values():
            crew_log.advance(self._shell.clock.now_s())
        for name, field, meaning in _CREW_COUNTERS:
            total = sum(getattr(crew_log.totals, field) for crew_log in self._crews.values())
            yield CounterMetricFamily(f"ambuswarm_{name}", meaning, total)

    def _health(self) -> Iterator[Metric]:
        shell = self._shell
        faults = (
            (unit, fault.kind, len(fault.peers) or 1)
            for unit in unit_names(shell)
            for fault in link_faults(shell, unit)
        )
        meaning = "A unit's links that are one_way or relayed, and 1 if it has no_peers."
        yield _labelled("link_faults", meaning, ["unit", "kind"], faults)

        peers = ((name, peer.is_in_reach) for name, peer in shell.intake.replicator.peers.items())
        yield _labelled("peer_in_reach", "1 for each other broker that answers.", ["peer"], peers)

        counts = {shell.name: shell.counters.counts, **shell.unit_counters}
        events = ((name, *event) for name, own in counts.items() for event in sorted(own.items()))
        meaning = "Frames, drops and refusals, as each process has counted them."
        yield _labelled("events", meaning, ["process", "event"], events, CounterMetricFamily)

        of_units = {unit: health.alarms for unit, health in shell.unit_health.items()}
        raised = {shell.name: tuple(shell.counters.alarms), **of_units}
        alarms = ((name, alarm, 1) for name, own in raised.items() for alarm in sorted(set(own)))
        yield _labelled("alarm", "1 for each alarm that stands.", ["process", "alarm"], alarms)

    def _units(self) -> Metric:
        intake = self._shell.intake
        points = intake.state.units
        states = (
            points[unit].state.value if unit in intake.members and unit in points else "unknown"
            for unit in unit_names(self._shell)
        )
        names = (*(state.value for state in State), "unknown")
        return _tally("units", "Units by state; unknown if not connected.", "state", names, states)

    def _on_entries(self, entries: list[Entry]) -> None:
        for point in filter(None, map(point_of, entries)):
            if crew_log := self._crews.get(point.unit):
                crew_log.follow(point)

    def _on_call(self, record: CallRecord) -> None:
        call = record.call
        if call.id in self._shell.intake.state.unreached:
            self._unreached.add(call.id)
        elif call.id in self._unreached:
            self._unreached.remove(call.id)
            if record.arrived_s is not None:
                self._responses.labels(call.priority).observe(record.arrived_s - call.received_s)
            else:
                self._cancelled["true" if record.responses else "false"] += 1
        for request in record.requests:
            if request.is_waiting:
                self._unmet.add(request.id)
            elif request.id in self._unmet:
                self._unmet.remove(request.id)
                if request.arrived_s is not None:
                    response_s = max(request.arrived_s - request.requested_s, 0.0)
                    self._responses_by_need.labels(request.need).observe(response_s)


def _labelled(
    name: str,
    meaning: str,
    labels: list[str],
    rows: Iterable[tuple[Any, ...]],
    kind: type[GaugeMetricFamily | CounterMetricFamily] = GaugeMetricFamily,
) -> Metric:
    """Each row holds a value for each label, and then the figure."""
    family = kind(f"ambuswarm_{name}", meaning, labels=labels)
    for *values, figure in rows:
        family.add_metric(values, figure)
    return family


def _tally(
    name: str, meaning: str, label: str, values: Iterable[str], items: Iterable[str]
) -> Metric:
    """Counts the items that have each value, with a zero for a value that none has."""
    counts = Counter(items)
    return _labelled(name, meaning, [label], ((value, counts[value]) for value in values))
