"""The settings that every unit of a fleet must share. Triples are by priority, 1 to 3."""

from __future__ import annotations

from enum import IntEnum

from msgspec import Struct

from .aliases import keep_old_names
from .survival import Survival

ANY_AMBULANCE = "ambulance"  # a need that every unit which transports can meet

Triple = tuple[float, float, float]


class StartState(IntEnum):
    """What a unit is doing when it gets an order, which decides how long it takes to start."""

    RESPONDING = 0  # already, to this call or another
    MOVING = 1
    PARKED = 2
    IN_STATION = 3


class Stage(Struct, frozen=True):
    """A duration that varies: log-normal, with these means."""

    mean_s: Triple
    spread: float = 0.0  # the standard deviation of its logarithm


class Driving(Struct, frozen=True):
    """Speeds are multiples of the map's. A leg with no siren simply has a lower one."""

    response_speed: Triple = (1.0, 1.0, 1.0)
    transport_speed: Triple = (1.0, 1.0, 1.0)
    relocation_speed: float = 1.0
    start_up_s: Triple = (0.0, 0.0, 0.0)  # the fixed part of a drive to a patient or a hospital
    spread: Triple = (0.0, 0.0, 0.0)  # of the logarithm of such a drive's time


class UnitType(Struct, frozen=True):
    name: str = ANY_AMBULANCE
    also_serves: tuple[str, ...] = ()  # needs that it can meet besides its own
    stands_in_for: tuple[str, ...] = ()  # needs to which it may go first, without meeting them
    transports: bool = True
    repositions: bool = True
    driving: Driving | None = None  # None: as the rest of the fleet
    turnout: Stage | None = None
    count: int = 1  # in the fleet, so that a search for a rare type may go farther


class Crews(Struct, frozen=True):
    break_s: float = 0.0  # one a shift, which only urgent calls interrupt
    break_after_s: float = 14_400.0  # from the start of the shift
    wind_down_s: float = 0.0  # at the end of a shift: only urgent calls, and the drive home
    most_relocations: int | None = None  # in a shift
    most_away_s: float | None = None  # in a shift, idle and away from any station


class Service(Struct, frozen=True):
    """Times that a policy may expect. A call's real ones are in its `SimulatedOutcome`."""

    call_handling_s: float = 0.0  # from a call's receipt until dispatch may begin
    turnout_s: float = 0.0  # for a parked crew to get moving
    on_scene_s: float = 900.0
    transport_share: float = 0.75
    handover_s: float = 1200.0
    on_scene_sd_s: float = 0.0  # how far the two vary, as standard deviations
    handover_sd_s: float = 0.0
    target_s: tuple[float, float, float] = (480.0, 900.0, 1800.0)  # response targets
    deadline_s: tuple[float, float, float] = (3600.0, 5400.0, 10800.0)  # receipt to hospital
    # Where these are given, they take the place of the plain times above.
    call_handling: Stage | None = None
    turnout: Stage | None = None
    road_turnout: Stage | None = None  # away from a station, parked or moving

    def handling_s(self, priority: int) -> float:
        stage = self.call_handling
        return stage.mean_s[priority - 1] if stage else self.call_handling_s


class Dispatch(Struct, frozen=True):
    weights: tuple[int, int, int] = (64, 8, 1)  # what a second of a patient's wait costs
    ageing_s: float = 1800.0  # an unreached call gains weight each time this passes
    switch_s: float = 15.0  # an order changes only to save more than this
    soon_s: float = 300.0  # a busy unit can win a call if it expects to be free within this
    cover_weight: float = 0.3  # how much less urgent calls spare units whose loss hurts cover
    review_s: float = 180.0  # how often an unreached call is auctioned again
    steady_s: float = 60.0  # a changed order stands this long, but for a more urgent call
    needs: tuple[tuple[str, ...], ...] = ((), (), ())  # of a call that names none
    borrow_s: float = 60.0  # what it costs to meet a need with a unit of another type
    stand_in_s: float = 120.0  # a lesser unit goes first if it arrives this much sooner
    wave_units: tuple[int, int, int] = (0, 0, 0)  # of one need, to one call at once; 0: all
    wave_s: float = 900.0  # until the next so many
    ageing_outranks_urgent: bool = False  # may a long wait lift a call over a new priority 1?
    order_patience_s: float = 90.0  # on the wall clock, until a silent unit's call gets another


class Positioning(Struct, frozen=True):
    enabled: bool = True  # False: idle units return to their home station
    jumps: bool = True  # may a unit take a post in a neighbour's cell?
    driving_price: float = 0.07  # seconds of one cell's mean response that a second driven costs
    announce_s: float = 300.0  # the driving time after which a unit announces its position again
    move_fee_s: float = 15.0  # seconds of one cell's mean response that any change of post costs
    post_patience_s: float = 300.0  # on the wall clock, a silent unit keeps its post and its cell


class Rules(Struct, frozen=True):
    service: Service = Service()
    dispatch: Dispatch = Dispatch()
    positioning: Positioning = Positioning()
    survival: Survival = Survival()
    driving: Driving = Driving()
    crews: Crews = Crews()
    unit_types: tuple[UnitType, ...] = (UnitType(),)

    def unit_type(self, name: str) -> UnitType:
        """A unit that names no type is of the first."""
        for kind in self.unit_types:
            if kind.name == name:
                return kind
        return self.unit_types[0]

    def meets(self, kind: UnitType, need: str) -> bool:
        is_any = need == ANY_AMBULANCE and kind.transports
        return is_any or need == kind.name or need in kind.also_serves

    def is_for_transport(self, need: str) -> bool:
        return need == ANY_AMBULANCE or self.unit_type(need).transports

    def driving_of(self, unit_type: str) -> Driving:
        return self.unit_type(unit_type).driving or self.driving

    def turnout_of(self, unit_type: str, start_state: StartState) -> Stage | None:
        service = self.service
        if start_state is StartState.RESPONDING:
            return None
        if start_state is not StartState.IN_STATION and service.road_turnout:
            return service.road_turnout
        if start_state is StartState.MOVING:
            return None
        stage = self.unit_type(unit_type).turnout or service.turnout
        return stage or (Stage((service.turnout_s,) * 3) if service.turnout_s else None)

    def start_s(self, unit_type: str, start_state: StartState, priority: int) -> float:
        """What a response is expected to take besides its distance: turnout and start-up."""
        if start_state is StartState.RESPONDING:
            return 0.0
        turnout = self.turnout_of(unit_type, start_state)
        start_up_s = self.driving_of(unit_type).start_up_s[priority - 1]
        return start_up_s + (turnout.mean_s[priority - 1] if turnout else 0.0)

    def restart_s(self, unit_type: str, priority: int, wait_s: float) -> float:
        """What a unit that is responding elsewhere takes besides `wait_s`, until it can turn.

        Start-up belongs to the call, or else a policy could save it by exchanging orders.
        """
        return max(self.driving_of(unit_type).start_up_s[priority - 1] - wait_s, 0.0)


keep_old_names(__name__)
