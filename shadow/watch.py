"""Works through a feed's stored events in order of time, and records what the swarm would do."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from math import inf

from msgspec import structs

from ..core.calls import Call, SimulatedOutcome
from ..core.costs import readiness
from ..core.needs import needs_of
from ..core.region import Region
from ..core.rules import Crews
from ..core.vehicle import State
from ..scenario.city import City
from ..scenario.kit import config_checksum, with_origin
from .advisers import Advisers
from .facts import Facts, ServiceChoice, UnitFacts
from .store import Advice, ShadowStore, StoredCall, Task, add_work

_COMPETING_S = 180.0  # an unanswered call competes with others for units for this long
_WAITING_S = 3600.0  # and its own advice is kept fresh for this long
_MOST_WAITING = 20
_AGENTS_LIFE_S = 6 * 3600.0  # then new ones take over, so that their broker's journal stays small
_MOST_BEHIND_S = 3600.0  # facts from longer before the agents' clock may have had other speeds


def shadow_region(city: City) -> Region:
    """The city's region on Unix time. It has no rules for crews, which the service manages."""
    region = with_origin(city.region, 0.0)
    rules = structs.replace(region.rules, crews=Crews())
    return Region(region.graph, structs.replace(region.config, rules=rules), region.stored_rows)


class Watch:
    def __init__(self, city: City, store: ShadowStore) -> None:
        self.facts = Facts(shadow_region(city), city.fleet, store)
        self.store = store
        fingerprint = f"{city.region.graph.content_hash} {config_checksum(city.region)}"
        store.set_facts(scenarios=sorted({*store.scenarios(), fingerprint}), durable=True)
        self.listeners: list[Callable[[Advice], None]] = []  # told before the advice is stored
        self._advisers: Advisers | None = None

    def posts(self) -> dict[str, int]:
        return self._advisers.posts() if self._advisers else {}

    def replace_agents(self) -> None:
        """Drops the agents after a fault. New ones start from the facts when next needed."""
        self._advisers = None

    def steps(self, until_s: float = inf) -> Iterator[float]:
        """Does the stored work, and yields the time of each step when it is done."""
        while (step := self.store.next_work()) and step[0] <= until_s:
            time_s, task, subject = step
            if task is Task.FOLLOW:
                self._follow(time_s, subject)
            elif call := self.store.call(subject, time_s):
                if task is Task.RECEIVE and time_s == call.received_s:
                    self._compare_posts(call)
                self._review(call, time_s, task)
            self.store.change("DELETE FROM work WHERE time_s=? AND task=? AND subject=?", *step)
            yield time_s

    def refresh(self, time_s: float) -> None:
        """For a live feed: bring the posts, and the advice for calls that wait, up to date.

        The agents keep their place in the feed, as calls and statuses may lag behind positions.
        """
        advisers = self._advisers or self._advisers_at(time_s)
        advisers.tell(self.facts.units(time_s), time_s)
        advisers.settle()
        for call in self._waiting(time_s, _WAITING_S):
            if self.facts.service_choice(call) is None:
                self._advise(advisers, call, ServiceChoice(time_s, []))

    def _advisers_at(self, time_s: float) -> Advisers:
        old = self._advisers
        if old and old.now_s - _MOST_BEHIND_S < time_s < old.start_s + _AGENTS_LIFE_S:
            advisers = old
        else:
            advisers = self._advisers = Advisers(self.facts, time_s, old)
        advisers.advance(time_s)
        return advisers

    def _follow(self, time_s: float, unit: str) -> None:
        """Tells the agents of a unit's new status. A late one can change only the present."""
        if unit in self.facts.fleet:  # the scenario may have changed
            advisers = self._advisers_at(max(time_s, self._feed_s))
            advisers.tell(self.facts.units(advisers.feed_s, [unit]), advisers.feed_s)

    @property
    def _feed_s(self) -> float:
        return self._advisers.feed_s if self._advisers else -inf

    def _review(self, call: StoredCall, time_s: float, task: Task) -> None:
        choice, known = self.facts.service_choice(call), self.store.advice_on(call.id)
        if choice is None:
            if task is not Task.ADVISE:
                self._advise(self._advisers_at(time_s), call, ServiceChoice(time_s, []))
        elif choice.time_s > time_s:
            with self.store.writing(durable=False) as connection:
                add_work(connection, choice.time_s, Task.ADVISE, call.id)
        elif task is Task.ADVISE_AGAIN or not (
            known and known.time_s == choice.time_s and known.sent_unit in choice.units
        ):
            call = self.store.call(call.id, choice.time_s) or call
            self._advise(self._advisers_at(choice.time_s), call, choice)

    def _waiting(self, time_s: float, within_s: float) -> list[StoredCall]:
        ids = self.store.calls_between(time_s - within_s, time_s)
        calls = filter(None, (self.store.call(call_id, time_s) for call_id in ids))
        return [
            call
            for call in calls
            if (call.cancelled_s or inf) > time_s
            and (self.facts.service_choice(call) or ServiceChoice(inf, [])).time_s > time_s
        ][-_MOST_WAITING:]

    def _advise(self, advisers: Advisers, call: StoredCall, choice: ServiceChoice) -> None:
        facts, time_s = self.facts, choice.time_s
        units = {it.spec.id: it for it in facts.units(time_s, sent=choice.units)}
        rivals = [it for it in self._waiting(time_s, _COMPETING_S) if it.id != call.id]
        questions = [self._question(it, time_s, None) for it in rivals]
        questions.append(self._question(call, time_s, units.get(next(iter(choice.units), ""))))
        advised = None
        advisers.tell(units.values(), time_s)
        if questions[-1]:
            is_any_free = any(it.status.state is State.IDLE for it in units.values())
            advised = advisers.ask(list(filter(None, questions)), is_any_free=is_any_free)
        etas_s = {
            name: round(facts.soonest_s([(unit.spec, unit.status)], call, time_s), 1)
            for name in (advised, *choice.units)
            if (unit := units.get(name or "")) and unit.status.state is not State.OFF_DUTY
        }
        sent = min(choice.units, key=lambda it: (it != advised, etas_s.get(it, inf)), default=None)
        busy_s = 0.0
        if (unit := units.get(advised or "")) and unit.status.state is not State.IDLE:
            busy_s = readiness(facts.routing, unit.status, time_s, unit.spec.type).wait_s
        unseen_s = max((units[it].unseen_s for it in units if it in (advised, sent)), default=0.0)
        self._keep(
            Advice(
                call.id,
                call.received_s,
                call.lat,
                call.lon,
                call.priority,
                time_s,
                advised,
                etas_s.get(advised),
                sent,
                etas_s.get(sent),
                round(busy_s, 1),
                None if unseen_s == inf else round(unseen_s, 1),
            )
        )
        if time_s < advisers.feed_s:  # back to the present
            advisers.tell(facts.units(advisers.feed_s), advisers.feed_s)

    def _keep(self, advice: Advice) -> None:
        known = self.store.advice_on(advice.call)
        choices = advice.advised_unit, advice.sent_unit
        if known is None or (known.advised_unit, known.sent_unit) != choices:
            for listener in self.listeners:
                listener(advice)
        self.store.keep_advice(advice)

    def _question(self, call: StoredCall, time_s: float, sent: UnitFacts | None) -> Call | None:
        """The call to auction. It needs one ambulance, unless the service sent only a responder."""
        rules, vertex = self.facts.region.rules, self.facts.vertex_at(call.lat, call.lon)
        if vertex is None:  # the scenario's map has changed
            return None
        since_s = min(call.received_s - time_s, 0.0)
        question = Call(
            call.id, since_s, call.lat, call.lon, vertex, call.priority, SimulatedOutcome(0, None)
        )
        need = max(needs_of(rules, question), key=rules.is_for_transport)
        if sent and not (kind := rules.unit_type(sent.spec.type)).transports:
            need = kind.name
        return structs.replace(question, needs=(need,))

    def _compare_posts(self, call: StoredCall) -> None:
        """Stores the soonest free ambulance's time from the real places and the advised posts."""
        facts, time_s = self.facts, call.received_s - 0.001
        if time_s < self._feed_s - _COMPETING_S:  # the posts of that time are forgotten
            return
        advisers, rules = self._advisers_at(time_s), facts.region.rules
        free = [
            unit
            for unit in facts.units(time_s)
            if unit.status.state is State.IDLE and rules.unit_type(unit.spec.type).transports
        ]
        if free:
            real_s = facts.soonest_s([(it.spec, it.status) for it in free], call, time_s)
            followed = [(it.spec, advisers.if_followed(it)) for it in free]
            advised_s = facts.soonest_s(followed, call, time_s)
            self.store.change("REPLACE INTO cover VALUES (?, ?, ?)", call.id, real_s, advised_s)
