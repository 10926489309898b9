"""The stages of a response, and which of them a column's name or a status speaks of."""

from __future__ import annotations

from enum import IntEnum

from ..tables.headers import Hint


class Milestone(IntEnum):
    """In the order in which a unit passes them. The role of each one's column is its name."""

    RECEIVED = 0
    DISPATCHED = 1
    EN_ROUTE = 2
    ARRIVED = 3
    LEFT_SCENE = 4
    AT_HOSPITAL = 5
    CLEARED = 6

    @property
    def role(self) -> str:
        return self.name.lower()


STAGES = list(Milestone)[1:]

HOSPITAL = Hint(
    "hosp hôpital ospedale krankenhaus klinik ziekenhuis szpital sjukhus больниц стационар destin "
    "facility ziel transportedto 医院 病院",
    words="dest ed er",
)
FREE = Hint(
    "avail inservice free disponib libre liber vrij einsatzbereit", words="frei ready avl avbl"
)
RESPONSE_WORD = Hint("respon réponse respuesta resposta hilfsfrist", words="resp")
NO_STAGE = Hint("cancel updat modif export staged staging queue", words="eta")
_SCENE = Hint(
    "scene incident lieux lugar escena local posto einsatzort einsatzstelle plaatse мест 现场 現場",
    words="scn",
)
_LEAVING = Hint("depart leav left abfahrt salida saída partenza vertrek 离开 出発", words="lv")
_TOWARDS = Hint("route", words="to vers zum naar enr enrt")
_TRANSPORT = Hint("transp convey traslado trasporto", words="trn trns trans trnsp trsp xport")
_ARRIVAL = Hint(
    "arriv eintreff ankunft llegada cheg aankomst terplaatse framme przyjazd прибыт 到达 到達 到着 "
    "現着 도착 onsc atscene onsite onlocation surplace surleslieux attend arrv",
    words="arr arv arvd ons scene scn",
)
_CLOSED = Hint(
    "clear clos complet finish cierre cloture encerr заверш 结束 終了 帰署 einsatzende clr",
    words="end ended ende fin fim fine eind einde",
)
_ROLLING = Hint(
    "route mobile rolling underway ausrück ausgerückt uitruk выезд 出车 出動 出勤 turnout enrt",
    words="enr",
)
_DISPATCH = Hint(
    "dispatch assign alloc notif mobilis mobiliz toned paged alarmier alarmer despach asigna "
    "affect engag déclench assegna disposition передач 派车 派遣 指令 dsp asgn",
    words="disp alarm alerted",
)


def milestone_named(name: str) -> Milestone | None:
    is_leaving = _LEAVING(name)
    if NO_STAGE(name):
        return None
    if FREE(name):
        return Milestone.CLEARED
    if HOSPITAL(name):
        if _TOWARDS(name):
            return Milestone.LEFT_SCENE
        return Milestone.CLEARED if is_leaving or _CLOSED(name) else Milestone.AT_HOSPITAL
    if _TRANSPORT(name):
        return Milestone.AT_HOSPITAL if _CLOSED(name) or _ARRIVAL(name) else Milestone.LEFT_SCENE
    if is_leaving:
        return Milestone.LEFT_SCENE if _SCENE(name) else Milestone.EN_ROUTE
    for hint, milestone in [
        (_CLOSED, Milestone.CLEARED),
        (_ROLLING, Milestone.EN_ROUTE),
        (_ARRIVAL, Milestone.ARRIVED),
        (RESPONSE_WORD, Milestone.EN_ROUTE),
        (_DISPATCH, Milestone.DISPATCHED),
    ]:
        if hint(name):
            return milestone
    return None
