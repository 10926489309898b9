"""The broker's figures for Prometheus. None names a patient or a place."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

from aiohttp import web
from prometheus_client import CollectorRegistry, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector

from ...core.vehicle import State
from ...records.run import CallRecord
from ..shell import BrokerShell
from .views import call_state, link_faults, unit_names

_RESPONSE_BUCKETS_S = (60, 120, 180, 240, 300, 360, 480, 600, 900, 1200, 1800, 3600)


class BrokerCollector(Collector):
    def __init__(self, shell: BrokerShell) -> None:
        self._shell = shell
        self._unreached = set(shell.intake.state.unreached)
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
        shell.call_listeners.append(self._on_call)

    async def serve(self, request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(body=encode(self._registry), headers={"Content-Type": content_type})

    def collect(self) -> Iterator[Metric]:
        shell, state = self._shell, self._shell.intake.state
        yield CounterMetricFamily("ambuswarm_calls_received", "Calls taken.", state.received)
        yield CounterMetricFamily("ambuswarm_calls_served", "Patients reached.", state.served)
        unreached = state.unreached.values()
        states = Counter(map(call_state, unreached))
        calls = GaugeMetricFamily("ambuswarm_calls", "Calls not yet reached.", labels=["state"])
        for name in ("waiting", "assigned"):
            calls.add_metric([name], states[name])
        yield calls
        now_s = shell.clock.now_s()
        yield GaugeMetricFamily(
            "ambuswarm_longest_wait_seconds",
            "The age of the oldest call not yet reached, in scenario time.",
            max((now_s - record.call.received_s for record in unreached), default=0.0),
        )
        yield self._units()
        faults = GaugeMetricFamily(
            "ambuswarm_link_faults",
            "A unit's links that are one_way or relayed, and 1 if it has no_peers.",
            labels=["unit", "kind"],
        )
        for unit in unit_names(shell):
            for fault in link_faults(shell, unit):
                faults.add_metric([unit, fault.kind], len(fault.peers) or 1)
        yield faults
        peers = GaugeMetricFamily(
            "ambuswarm_peer_in_reach", "1 for each other broker that answers.", labels=["peer"]
        )
        for name, peer in shell.intake.replicator.peers.items():
            peers.add_metric([name], peer.is_in_reach)
        yield peers
        events = CounterMetricFamily(
            "ambuswarm_events",
            "Frames, drops and refusals, as each process has counted them.",
            labels=["process", "event"],
        )
        for process, counts in {shell.name: shell.counters.counts, **shell.unit_counters}.items():
            for event, count in sorted(counts.items()):
                events.add_metric([process, event], count)
        yield events
        alarms = GaugeMetricFamily(
            "ambuswarm_alarm", "1 for each alarm that stands.", labels=["process", "alarm"]
        )
        of_units = {unit: health.alarms for unit, health in shell.unit_health.items()}
        for process, raised in {shell.name: tuple(shell.counters.alarms), **of_units}.items():
            for alarm in sorted(set(raised)):
                alarms.add_metric([process, alarm], 1)
        yield alarms

    def _units(self) -> Metric:
        intake = self._shell.intake
        points = intake.state.units
        states = Counter(
            points[unit].state.value if unit in intake.members and unit in points else "unknown"
            for unit in unit_names(self._shell)
        )
        units = GaugeMetricFamily(
            "ambuswarm_units", "Units by state; unknown if not connected.", labels=["state"]
        )
        for name in (*(state.value for state in State), "unknown"):
            units.add_metric([name], states[name])
        return units

    def _on_call(self, record: CallRecord) -> None:
        call = record.call
        if call.id in self._shell.intake.state.unreached:
            self._unreached.add(call.id)
        elif call.id in self._unreached:
            self._unreached.remove(call.id)
            if record.arrived_s is not None:
                self._responses.labels(call.priority).observe(record.arrived_s - call.received_s)
