"""The settings that every unit of a fleet must share. Triples are by priority, 1 to 3."""

from __future__ import annotations

from msgspec import Struct

from .survival import Survival


class Service(Struct, frozen=True):
    """Times that a policy may expect. A call's real ones are in its `Care`."""

    call_handling_s: float = 0.0  # from a call's receipt until dispatch may begin
    turnout_s: float = 0.0  # for a parked crew to get moving
    on_scene_s: float = 900.0
    transport_share: float = 0.75
    handover_s: float = 1200.0
    on_scene_sd_s: float = 0.0  # how far the two vary, as standard deviations
    handover_sd_s: float = 0.0
    target_s: tuple[float, float, float] = (480.0, 900.0, 1800.0)  # response targets
    deadline_s: tuple[float, float, float] = (3600.0, 5400.0, 10800.0)  # receipt to hospital


class Dispatch(Struct, frozen=True):
    weights: tuple[int, int, int] = (64, 8, 1)  # what a second of a patient's wait costs
    ageing_s: float = 1800.0  # an unreached call moves up one priority each time this passes
    switch_s: float = 15.0  # an order changes only to save more than this
    soon_s: float = 300.0  # a busy unit can win a call if it expects to be free within this
    cover_weight: float = 0.3  # how much less urgent calls spare units whose loss hurts cover
    review_s: float = 180.0  # how often an unreached call is auctioned again
    steady_s: float = 60.0  # a changed order stands this long, but for a more urgent call


class Positioning(Struct, frozen=True):
    enabled: bool = True  # False: idle units return to their home station
    jumps: bool = True  # may a unit take a post in a neighbour's cell?
    driving_price: float = 0.07  # seconds of one cell's mean response that a second driven costs
    announce_s: float = 300.0  # the driving time after which a unit announces its position again


class Rules(Struct, frozen=True):
    service: Service = Service()
    dispatch: Dispatch = Dispatch()
    positioning: Positioning = Positioning()
    survival: Survival = Survival()
