"""Which columns of a call log hold the id, the time of receipt and the priority.

A name proposes a column, and the first few hundred rows confirm it or overrule it.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from itertools import pairwise
from statistics import median

from ...core.errors import InputError
from ...core.wording import quoted
from ..tables.coordinates import POSITION_NAMES
from ..tables.headers import Hint, unaccented_each, words_of
from ..tables.local_time import DAY_S, HOUR_S
from ..tables.moments import Moment
from ..tables.table import InputTable
from ..tables.time_columns import (
    DATE_WORD,
    TIME_WORD,
    TimeColumns,
    TimeSource,
)
from ..tables.time_parts import CLOCK_PARTS, DATE_PARTS
from ..tables.values import is_missing
from .milestones import NO_STAGE, RESPONSE_WORD, milestone_named
from .unit_columns import UNIT_WORD

CLEAN_HEADER = ["id", "time", "lat", "lon", "priority"]
TIME_ROLES = ("on_scene_s", "handover_s", "handling_s", "cancelled_after_s")
NAME_ROLES = ("speciality", "hospital", "backup")
LOG_NAMES = {
    "id": unaccented_each(
        "callnumber callid callno incidentnumber incidentid incidentno eventnumber eventid "
        "einsatznummer 事件编号"
    ),
    "time": unaccented_each(
        "time datetime timestamp received calltime zeit zeitpunkt uhrzeit hora heure ora orario "
        "fechahora datahora dateheure tijd tijdstip tid tidpunkt czas godzina время 时间 時間 日時"
    ),
    "date": unaccented_each("date calldate incidentdate datum fecha data dato дата 日期"),
    **{role: [] for role in (*DATE_PARTS, *CLOCK_PARTS)},
    "priority": unaccented_each(
        "finalpriority priority callpriority prio priorität prioridad prioridade priorité priorità "
        "prioriteit prioritet priorytet dringlichkeit urgentie severity acuity urgency triage "
        "приоритет 优先级 優先級 病情等级"
    ),
    "on_scene_s": ["onscenes"],
    "handover_s": ["handovers"],
    "handling_s": ["handlings", "callhandlings"],
    "cancelled_after_s": ["cancelledafters", "canceledafters"],
    "needs": ["needs"],
    "speciality": ["speciality", "specialty"],
    "hospital": ["hospital"],
    "backup": ["backup"],
    "unscored": ["unscored"],
    **POSITION_NAMES,
}

_INCIDENT = Hint(
    "incident event mission intervention interventie intervento intervención einsatz melding inzet "
    "ocorrência ocurrencia evento chamad llamada chiamata appel affaire dossier expediente aviso "
    "emergen zdarzen zgłoszen událost ärende händelse hendelse hændelse oppdrag tehtävä вызов "
    "事件 事案 案件 呼救 警情 受理 callid callno callnum cadid cadno cadnum caseid caseno casenum",
    words="call inc cad case job cfs alarm",
)
_NUMBERED = Hint(
    "number nummer numero numer číslo номер 编号 編號 番号 号码 流水号 번호 identif",
    words="id no nr nro num nbr n key ref reference uid guid",
)
_RESPONSE = Hint("response dispatch report record 任务 任務", words="run trip")
_NOT_AN_ID = Hint(
    "type typ tipo categor priorit class status nature phone caller taker street address house "
    "postcode zip district station patient disposition numberof count sequence group source "
    "reason stichwort 类型 電話 电话",
    words="art",
)
_PRIORITY = Hint("priorit priorid priory severity acuity dringlich urgen приоритет 优先 優先")

_RECEIPT = Hint(
    "receiv receipt recv rcvd recep recib receb ricez eingang annahme notruf anruf ontvang przyję "
    "přijet mottag приём поступ phonepickup psap 呼救 来电 來電 接警 受理 报警 報案 覚知 入電 신고",
    words="toc",
)
_CALL = Hint(
    "call creat report alarm open incident event start appel alerte llamada aviso chamada chiamata "
    "meld einsatz beginn zgłosz larm вызов ocorr 发生 発生",
)
_ALARM = Hint(words="alarm alerted")
_PERIOD = Hint("week month quarter year period")
_SAME_CALL_S = 10 * 60  # the usual span from a phone's ring to the call's record
_RECEIPT_RANK, _UNKNOWN_RANK = 0, 3  # of a time's name
_SERIAL = re.compile(r"[\w/.-]{0,20}\d{3}[\w/.-]{0,20}")


def find_id(table: InputTable, time: TimeSource, places: Mapping[int, Hashable]) -> int | None:
    """`places` holds the place of each sampled row that has one."""
    if "id" in table.options.columns:
        return table.given("id")
    sample = {row: (time.sample[row], place) for row, place in places.items()}
    indices = [it for it in range(len(table.header)) if it not in time.columns.values()]
    named = sorted((rank, it) for it in indices if (rank := id_rank(table, it)) is not None)
    best, fewest_splits = None, 0
    for _, index in named[:20]:
        cells = {row: table.sample_rows[row][index] for row in sample}
        ids = {row: cell for row, cell in cells.items() if not is_missing(cell)}
        if _is_a_code(ids, sample):
            continue
        # The rows that it leaves unnamed, or parts from others with the same time and place.
        splits = len({(sample[row], cell) for row, cell in ids.items()})
        splits += len(cells) - len(ids) - len({sample[row] for row in ids})
        if best is None or 2 * splits < fewest_splits > 0.05 * len(cells):
            best, fewest_splits = index, splits
    if best is None or not names_incidents(table, best) or 4 * fewest_splits > len(sample):
        best = next((it for it in indices if _counts_incidents(table, it, sample)), best)
    return best


def _counts_incidents(
    table: InputTable, index: int, sample: Mapping[int, tuple[Moment, Hashable]]
) -> bool:
    """Whether a column holds numbers that rise with time, and repeat only at one time and place."""
    name = table.header[index]
    if _NOT_AN_ID(name) or UNIT_WORD(name) or TIME_WORD(name) or DATE_WORD(name):
        return False
    if not table.mostly(index, lambda cell: _SERIAL.fullmatch(cell) and "." not in cell):
        return False
    firsts: dict[str, tuple[float, Hashable]] = {}
    repeats = 0
    for row, ((when, clock), place) in sample.items():
        cell = table.sample_rows[row][index]
        if not (when and clock) or is_missing(cell):
            continue
        wall_s = when.readings[0] * DAY_S + clock.seconds
        repeats += cell in firsts
        first_s, first_place = firsts.setdefault(cell, (wall_s, place))
        if place != first_place or HOUR_S < abs(wall_s - first_s) % DAY_S < DAY_S - HOUR_S:
            return False
    in_order = [firsts[cell][0] for cell in sorted(firsts, key=lambda it: (len(it), it))]
    rises = sum(early <= late for early, late in pairwise(in_order))
    return 10 * repeats > len(firsts) and rises >= max(5, 0.85 * len(firsts))


def _is_a_code(ids: Mapping[int, str], sample: Mapping[int, tuple[Moment, Hashable]]) -> bool:
    """Whether most rows that repeat a value within a day are at another time and another place."""
    first_rows: dict[Hashable, int] = {}
    repeats = others = 0
    for row, cell in ids.items():
        moment, place = sample[row]
        first = first_rows.setdefault((cell, moment[0]), row)
        repeats += first != row
        others += moment != sample[first][0] and place != sample[first][1]
    return others >= max(3, len(ids) / 4, repeats / 2)


def id_rank(table: InputTable, index: int) -> int | None:
    """How much a column's name suggests an id, 0 the most. A bare `id` may only count rows."""
    name, folded, usual = table.header[index], table.names[index], LOG_NAMES["id"]
    if folded in usual:
        return usual.index(folded)
    if _NOT_AN_ID(name) or UNIT_WORD(name) or TIME_WORD(name) or DATE_WORD(name):
        return None
    is_numbered = _NUMBERED(name) or folded.endswith(("id", "no", "nr", "num", "nbr", "key"))
    signs = (
        _INCIDENT(name) and is_numbered,
        _INCIDENT(name) and len(words_of(name)) == 1 and table.mostly(index, _SERIAL.fullmatch),
        folded == "id",
        _RESPONSE(name) and _NUMBERED(name),
    )
    return len(usual) + signs.index(True) if any(signs) else None


def names_incidents(table: InputTable, index: int) -> bool:
    """Whether the id is known to be an incident's, so that rows with two ids are two calls."""
    return index == table.given("id") or (
        _INCIDENT(table.header[index]) or table.names[index] in LOG_NAMES["id"]
    )


def find_priority(table: InputTable) -> int | None:
    hinted = (index for index, name in enumerate(table.header) if _PRIORITY(name))
    return table.find("priority", lambda: next(hinted, None))


def find_time(table: InputTable, found: TimeColumns) -> TimeSource:
    """Finds the columns that say when each call was received."""
    source = _receipt(table, found)
    if not source.has_date and source.has_time_of_day and "date" not in source.columns:
        raise table.lacks("the date", "Name it with --column date=NAME, or year=, month= and day=.")
    for role, index in source.columns.items():
        table.choose(role, index)
    if source.has_date and not source.has_time_of_day:
        table.report.notes.append(
            f"Warning: {source.label} has dates with no time of day, so the calls of a day all "
            "come at once. They can give the demand's places, but not its hours."
        )
    return source


def _receipt(table: InputTable, found: TimeColumns) -> TimeSource:
    def dated(source: TimeSource) -> TimeSource:
        return found.dated(source, _rank) or source

    given = next((it for it in map(table.given, ("time", "hour")) if it is not None), None)
    if given is not None:
        return dated(found.at(given))
    if table.names[:5] == CLEAN_HEADER:  # any other column of times is an extra
        for source in found.times:
            if source.index == 1 and source.has_date:
                return source
    times = sorted(found.times, key=lambda it: (_is_coarse(it, found), _rank(it.name)))
    date = table.given("date")
    if date is not None and any(it.index == date for it in times):
        return found.at(date)
    times = [it for it in times if not _is_record_stamp(it, found)]
    usual = table.usual("time")
    is_unread = usual is not None and all(
        usual not in it.columns.values() for it in (*found.times, *found.dates)
    )
    # A date alone, or a later stage, must not stand in for a time that could not be read.
    if not times or _rank(times[0].name) > _UNKNOWN_RANK:
        if usual is not None and is_unread and table.sample(usual):
            raise _unreadable(table, usual)
        _refuse_unread_receipt(table, found)
    if times:
        first = dated(_earliest(table, [it for it in times if not _is_coarse(it, found)]))
        if _rank(first.name) > _UNKNOWN_RANK:
            table.report.notes.append(
                f"Warning: its earliest time, {first.label}, seems to be later than the receipt."
            )
        return first
    if found.dates:
        return min(found.dates, key=lambda it: _rank(it.name))
    raise table.lacks(
        "the date and time of day",
        "Call it time, or name it with --column. Describe an unusual spelling with --time-format.",
    )


def _refuse_unread_receipt(table: InputTable, found: TimeColumns) -> None:
    read = {index for it in (*found.times, *found.dates) for index in it.columns.values()}
    for index, name in enumerate(table.header):
        is_time = TIME_WORD(name) or DATE_WORD(name)
        if index not in read and is_time and _rank(name) <= _UNKNOWN_RANK:
            has_digits = table.mostly(index, lambda cell: sum(map(str.isdigit, cell[:50])) >= 3)
            if has_digits and (_rank(name) < _UNKNOWN_RANK or not read):
                raise _unreadable(table, index)


def _unreadable(table: InputTable, index: int) -> InputError:
    stated = table.options.time_format
    fault = f"does not fit --time-format {quoted(stated)}" if stated else "is an unreadable time"
    return InputError(
        f"{table.path}: {quoted(table.sample(index)[0])} in {table.label(index)} {fault}. Describe "
        "the spelling with --time-format, as in '%d.%m.%Y %H:%M', or choose another column with "
        "--column time=NAME."
    )


def _rank(name: str) -> int:
    """How much a time's name suggests the call's receipt. The lowest rank is the surest."""
    # A log may call its receipt an alarm, or the date of the response.
    if NO_STAGE(name) or (milestone_named(name) and not (_ALARM(name) or RESPONSE_WORD(name))):
        return _UNKNOWN_RANK + 1
    if _RECEIPT(name):
        return _RECEIPT_RANK
    folded = "".join(words_of(name))
    if folded in LOG_NAMES["time"] or folded in LOG_NAMES["date"]:
        return 1
    return 2 if _CALL(name) else _UNKNOWN_RANK


def names_receipt(name: str) -> bool:
    return _rank(name) < _UNKNOWN_RANK


def _is_record_stamp(source: TimeSource, found: TimeColumns) -> bool:
    """Whether a time says when the row was typed or loaded, days after the call's own date."""

    def variety(it: TimeSource) -> int:
        return len({when for when, _ in it.sample})

    for date in found.dates if source.has_date else ():
        if date.has_time_of_day or _rank(date.name) > _rank(source.name) or _PERIOD(date.name):
            continue
        lags = [
            min((late - early for late in own.readings for early in other.readings), key=abs)
            for (own, _), (other, _) in zip(source.sample, date.sample, strict=True)
            if own and other
        ]
        if median(lags or [0]) >= 2 and 2 * variety(date) > variety(source):
            return True
    return False


def _is_coarse(source: TimeSource, found: TimeColumns) -> bool:
    """Whether a time is only an hour or a duration, in a table that has a true time of day too."""

    def is_doubtful(it: TimeSource) -> bool:
        is_hourly = len(it.clocks_s) >= 10 or it.formats == ["%H"]
        is_short = not it.has_date and max(it.clocks_s) < HOUR_S
        return is_short or (is_hourly and not any(seconds % HOUR_S for seconds in it.clocks_s))

    return is_doubtful(source) and not all(map(is_doubtful, found.times))


def _earliest(table: InputTable, times: list[TimeSource]) -> TimeSource:
    """Picks the earliest of `times`, which come in the order that their names suggest."""
    fullest = max(len(it.clocks_s) for it in times)
    first, *others = [it for it in times if 2 * len(it.clocks_s) >= fullest or _rank(it.name) < 2]
    for other in others:
        leads_s = other.leads_s(first)
        earlier, later = sum(it > 0 for it in leads_s), sum(it < 0 for it in leads_s)
        if earlier <= 9 * later or len(leads_s) < 0.8 * len(first.clocks_s):
            continue
        lead_s = median(it for it in leads_s if it > 0)
        is_rounded = lead_s < 60 and not any(seconds % 60 for seconds in other.clocks_s)
        is_other_zone = (
            len({*leads_s}) <= 2
            and not any(it % 1800 for it in leads_s)
            and (len(leads_s) >= 20 or other.is_utc != first.is_utc)
        )
        if is_rounded or is_other_zone or 10 * earlier < len(leads_s):
            continue
        rank, other_rank = _rank(first.name), _rank(other.name)
        if other_rank > rank and lead_s > (_SAME_CALL_S if rank == _RECEIPT_RANK else DAY_S / 4):
            raise InputError(
                f"{table.path}: {first.label} is named like the call's receipt, but {other.label} "
                f"is usually {lead_s / 60:,.0f} minutes earlier. Choose with --column "
                f"{quoted(f'time={first.name}')} or --column {quoted(f'time={other.name}')}."
            )
        first = other
    return first
