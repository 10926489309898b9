"""The tables of a scenario, changed as its entries say."""

from __future__ import annotations

import dataclasses

from msgspec.structs import replace

from ...core.region import HospitalTerms
from ..settings.rules import at_key
from ..settings.schema import Settings
from ..tables.lists import find_name
from .read import Inputs


def edit_hospitals(settings: Settings, inputs: Inputs) -> Inputs:
    terms = dict(inputs.hospital_terms)
    for number, entry in enumerate(settings.hospitals, 1):
        with at_key(f"hospitals[{number}]"):
            name = find_name(entry.name, [place.name for place in inputs.hospitals], "hospital")
        given = entry.model_dump(include={"specialities", "handover_s"}, exclude_none=True)
        terms[name] = replace(terms.get(name, HospitalTerms()), **given)
    # A speciality has one spelling, whatever the case of its letters.
    spellings: dict[str, str] = {}
    for name, own in terms.items():
        alike = (spellings.setdefault(it.casefold(), it) for it in own.specialities)
        terms[name] = replace(own, specialities=tuple(dict.fromkeys(alike)))
    return dataclasses.replace(inputs, hospital_terms=terms)
