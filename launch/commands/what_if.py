"""The scenarios of a comparison: files, and a variant that is stated by flags."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...core.errors import InputError
from ...core.wording import counted, one_line, quoted

if TYPE_CHECKING:
    from ...scenario.city import City

_LONGEST_NAME = 100


@dataclass
class FlagVariant:
    """The keys that a file which extends the scenario would have."""

    keys: dict[str, Any] = field(default_factory=dict)
    _phrases: list[str] = field(default_factory=list)
    _flags: dict[str, str] = field(default_factory=dict)  # by the key that an error would name

    def _add(self, flag: str, section: str, phrase: str, **entry: object) -> None:
        entries = self.keys.setdefault(section, [])
        entries.append({key: value for key, value in entry.items() if value is not None})
        self._flags[f"{section}[{len(entries)}]"] = flag
        self._phrases.append(phrase)

    def close(self, kind: str, names: Sequence[str]) -> None:
        for name in names:
            self._add(f"--close-{kind}", f"{kind}s", f"{name} closed", name=name, closed=True)

    def place(self, kind: str, texts: Sequence[str]) -> None:
        for text in texts:
            name, _, position = text.rpartition("@")
            if not name.strip() or len(degrees := _numbers(position)) != 2:
                raise InputError(f"--add-{kind} takes NAME@LAT,LON, not {quoted(text)}.")
            phrase, (lat, lon) = f"{name} at {position}", degrees
            self._add(f"--add-{kind}", f"{kind}s", phrase, name=name, lat=lat, lon=lon)

    def change_units(
        self, add: int, remove: int, station: str | None, kind: str | None, shifts: str | None
    ) -> None:
        if shifts is not None and not add:
            raise InputError("--shifts is for the units of --add-units.")
        if (station or kind) and not (add or remove):
            raise InputError("--station and --type are for --add-units or --remove-units.")

        def phrase(count: int, word: str) -> str:
            units = counted(count, " ".join(filter(None, [word, kind, "unit"])))
            return f"{units} at {station}" if station else units

        if remove:
            entry = {"remove": remove, "station": station, "type": kind}
            self._add("--remove-units", "units", phrase(remove, "fewer"), **entry)
        if add:
            opened = [it["name"] for it in self.keys.get("stations", ()) if "lat" in it]
            home = station or (opened[0] if len(opened) == 1 else None)
            entry = {"add": add, "station": home, "type": kind, "shifts": shifts}
            when = f", {shifts}" if shifts else ""
            self._add("--add-units", "units", phrase(add, "more") + when, **entry)

    def scale_demand(self, text: str | None) -> None:
        if text is None:
            return
        percent = re.fullmatch(r"([+-].*)%", text.strip())
        if len(given := _numbers(percent[1] if percent else text)) != 1:
            raise InputError(
                f"--scale-demand takes a factor such as 1.1, or a change such as +10%, "
                f"not {quoted(text)}."
            )
        factor = 1 + given[0] / 100 if percent else given[0]
        phrase = f"demand {(factor - 1) * 100:+.4g}%"
        self._add("--scale-demand", "demand_changes", phrase, factor=factor)

    def close_roads(self, texts: Sequence[str]) -> None:
        for text in texts:
            if len(box := _numbers(text)) == 4:
                self._add("--close-road", "closures", f"roads closed in {text}", box=box)
            else:
                self._add("--close-road", "closures", f"{text} closed", street=text)

    def set_keys(self, texts: Sequence[str]) -> None:
        for text in texts:
            key, equals, value = map(str.strip, text.partition("="))
            if not (equals and re.fullmatch(r"\w+(\.\w+)*", key)):
                raise InputError(
                    f"--set takes KEY=VALUE, such as service.handover_s=900, not {quoted(text)}."
                )
            *sections, last = key.split(".")
            table = self.keys
            for section in sections:
                table = table.setdefault(section, {})
                if not isinstance(table, dict):
                    raise InputError(f"--set cannot change {key}, as {section} is set as a whole.")
            if last in table:
                raise InputError(f"--set {key} repeats what another flag sets.")
            try:
                table[last] = tomllib.loads(f"value = {value}")["value"]
            except (tomllib.TOMLDecodeError, RecursionError):
                table[last] = value
            self._phrases.append(f"{key} = {value}")

    def opened_on(self, path: Path | None) -> City:
        from ...study.cities import open_city

        name = one_line("; ".join(self._phrases))[:_LONGEST_NAME]
        if name.startswith(("demand ", "roads ")):
            name = name[0].upper() + name[1:]
        try:
            return open_city(path, {"name": name} | self.keys)
        except InputError as error:
            message = str(error)
            for key, flag in self._flags.items():
                message = re.sub(re.escape(key) + r"(\.\w+)?", flag, message)
            raise InputError(message) from error


def _numbers(text: str) -> list[float]:
    """The numbers in a list with commas between. Empty if any item is not a number."""
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        return []


def open_scenarios(paths: Sequence[Path], variant: FlagVariant) -> dict[str, City]:
    """The cities by name. If a name is taken already, the file's name is added to it."""
    from ...scenario.inputs.places import distinct_names
    from ...study.cities import open_city

    cities = [open_city(path) for path in paths] or [open_city(None)]
    if variant.keys:
        cities.append(variant.opened_on(paths[0] if paths else None))
    names = [city.region.config.name for city in cities]
    for index, path in enumerate(paths):
        if names[index] in names[:index]:
            stem = path.resolve().parent.name if path.name == "scenario.toml" else path.stem
            names[index] = f"{names[index]} ({stem})"
    return dict(zip(distinct_names(names), cities, strict=True))
