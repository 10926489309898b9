"""The findings of `plan bound`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes

from ....core.region import Place
from ....core.wording import counted
from ...reporting.charts import PALETTE
from ...reporting.html import clock
from ...reporting.maps import CityMap
from ...reporting.page import Chart, Table
from ..bound_study import BoundStudy
from ..duty_zones import SavedBounds
from .charts import panels, star
from .findings import Findings, Section, feature, percent, place_feature, spans

_BOUNDS = {
    "conflicts": "U, by conflicts",
    "independent_sets": "U', by independent sets",
    "packing": "packing",
}


def bound_findings(study: BoundStudy) -> Findings:
    region, units, bounds = study.city.region, len(study.city.fleet), study.bounds
    hospitals = [
        {
            "name": place.name,
            "mean_drive_s": study.for_demand.mean_drive_s[at],
            "decentrality": study.for_demand.decentrality[at],
            "street_decentrality": study.for_streets.decentrality[at],
        }
        for at, place in enumerate(region.config.hospitals)
    ]
    calls = sum(call.is_scored for call in study.city.calls)
    vertex = study.for_demand.best_vertex
    best = Place("Most central place", *region.graph.position(vertex), vertex)
    return Findings(
        kind="bound",
        title=f"Patients who can be saved in {region.config.name}",
        city=study.city,
        question=f"Of {counted(calls, 'call')}, {study.patients:,} need a hospital."
        " A patient counts as saved on reaching one by the deadline: "
        f"{spans(region.rules.service.deadline_s)}.",
        answer=_answer(study),
        cards=[
            (f"{study.patients:,}", "patients for hospital"),
            (f"{bounds.packing:,}", f"at most saved by {counted(units, 'unit')}"),
            *((f"{count:,}", f"saved by {policy}") for policy, count in study.saved.items()),
        ],
        sections=[_bound_section(study), _hospital_section(study, hospitals, best)],
        figures={
            "question": {
                "units": units,
                "deadline_s": region.rules.service.deadline_s,
                "calls": calls,
            },
            "patients": study.patients,
            "bounds": bounds._asdict(),
            "saved": study.saved,
            "by_units": [{"units": key, **row._asdict()} for key, row in study.by_units.items()],
            "by_deadline": [
                {"deadline_s": key, **row._asdict()} for key, row in study.by_deadline_s.items()
            ],
            "hospitals": hospitals,
            "most_central": {
                "lat": best.lat,
                "lon": best.lon,
                "mean_drive_s": study.for_demand.best_drive_s,
            },
        },
        features=[
            *(
                feature("hospital", place.lat, place.lon, **row)
                for place, row in zip(region.config.hospitals, hospitals, strict=True)
            ),
            place_feature("most central", best, mean_drive_s=study.for_demand.best_drive_s),
        ],
    )


def _answer(study: BoundStudy) -> list[str]:
    bounds, units = study.bounds, counted(len(study.city.fleet), "unit")
    sentences = [
        f"No dispatcher with {units} can save more than {bounds.packing:,} of "
        f"{counted(study.patients, 'patient')} ({percent(bounds.packing / study.patients)})."
    ]
    sentences += [
        f"{policy} saves {count:,}, which is {bounds.packing - count:,} below that bound."
        for policy, count in study.saved.items()
    ]
    sentences.append("The bound leaves out the drive to the patient, so it may be out of reach.")
    if not all(call.is_scored for call in study.city.calls):
        sentences.append("It also leaves out the background work, which a policy must also do.")
    if hopeless := study.patients - bounds.possible:
        sentences.append(
            f"For {hopeless:,}, the time on scene and the drive to hospital alone take too long."
        )
    if bounds.packing == bounds.possible:
        sentences.append(
            "The fleet's size does not limit the bound here. It begins to with fewer --units or "
            "a shorter --deadline-s."
        )
    return sentences


def _bound_section(study: BoundStudy) -> Section:
    saved = "Patients saved (%)"
    figure, (by_units, by_deadline) = panels(
        ("Units", saved), ("One deadline for all (min)", saved)
    )
    _draw_bounds(by_units, {float(n): b for n, b in study.by_units.items()}, study.patients)
    _draw_bounds(by_deadline, {s / 60: b for s, b in study.by_deadline_s.items()}, study.patients)
    for rank, (policy, count) in enumerate(study.saved.items(), 1):
        star(by_units, len(study.city.fleet), 100 * count / study.patients, policy, rank=rank)
    counts = [
        ("Need a hospital", study.patients),
        ("Could make it with a unit at the door", study.bounds.possible),
        *((f"Bound: {name}", getattr(study.bounds, key)) for key, name in _BOUNDS.items()),
        *((f"Saved by {policy}", count) for policy, count in study.saved.items()),
    ]
    return Section(
        "The upper bounds",
        "A job is the time on scene and the drive to the nearest hospital. However early or late "
        "it starts, it keeps a unit busy through its duty zone, and a unit can be in only one zone "
        "at a time. U and U' are Meinzer's two bounds. Packing adds the handover to each zone and "
        "fits the most on the units exactly, so it is never above either. All three leave out the "
        "drive to the patient, and let units know the future, so a real fleet stays below them.",
        Chart(figure, "The bounds against the fleet's size, and against the deadline."),
        Table(
            ["", "Patients", "Share"],
            [(name, f"{count:,}", percent(count / study.patients)) for name, count in counts],
        ),
        is_key=True,
    )


def _draw_bounds(axes: Axes, bounds: Mapping[float, SavedBounds], patients: int) -> None:
    # They often coincide, so each is drawn thinner than the one beneath it.
    for (key, name), width in zip(_BOUNDS.items(), (6, 3.5, 1.3), strict=True):
        shares = [100 * getattr(row, key) / patients for row in bounds.values()]
        axes.plot(list(bounds), shares, linewidth=width, alpha=min(1, 2 / width), label=name)
    axes.set_ylim(0, 104)


def _hospital_section(study: BoundStudy, hospitals: list[dict[str, Any]], best: Place) -> Section:
    region = study.city.region
    city_map = CityMap.of(region)
    city_map.mark(region.config.hospitals, "Hospital", PALETTE[0], range(1, len(hospitals) + 1))
    city_map.dot([best], best.name, "D", PALETTE[1])
    rows = [
        (
            f"{number}. {row['name']}",
            clock(row["mean_drive_s"]),
            f"{row['decentrality']:.2f}",
            f"{row['street_decentrality']:.2f}",
        )
        for number, row in enumerate(hospitals, 1)
    ]
    return Section(
        "How central the hospitals are",
        "Decentrality is the mean drive to a hospital, divided by that to the most central place "
        f"found, which for the demand is {clock(study.for_demand.best_drive_s)} (min:s). It is 1 "
        "for a hospital at that place. The last column counts every vertex of the map alike.",
        Chart(city_map.finish(), "The hospitals by number."),
        Table(["Hospital", "Mean drive", "Decentrality", "Over all streets"], rows),
        is_key=True,
    )
