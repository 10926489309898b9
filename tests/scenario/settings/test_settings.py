import re
from pathlib import Path

import pytest

from ambuswarm.core.errors import InputError
from ambuswarm.core.rules import Rules, UnitType
from ambuswarm.maps.centreline_columns import CentrelineOptions
from ambuswarm.scenario.settings.file import read_settings
from ambuswarm.scenario.settings.kinds import SettingsSection
from ambuswarm.scenario.settings.rules import rules_of
from ambuswarm.scenario.settings.schema import Settings
from ambuswarm.scenario.settings.service import UnitTypeSettings
from support.tables import write

MANUAL = Path(__file__).parents[3] / "docs" / "reference" / "scenario.md"
DERIVED = {"on_scene_sd_s", "handover_sd_s"}
SECTIONS = [name for name in Rules.__struct_fields__ if name != "unit_types"]


@pytest.fixture
def read(tmp_path):
    return lambda content: read_settings(write(tmp_path / "scenario.toml", content))


def test_defaults_are_those_of_the_rules():
    assert rules_of(Settings()) == Rules()


@pytest.mark.parametrize("section", Rules.__struct_fields__)
def test_every_rule_has_a_key(section):
    entry = UnitTypeSettings if section == "unit_types" else type(getattr(Settings(), section))
    rule = UnitType if section == "unit_types" else getattr(Rules(), section)
    keys = {*entry.model_fields, *(key.removesuffix("_s") for key in entry.model_fields)}
    assert set(rule.__struct_fields__) - DERIVED <= keys


def test_the_manual_lists_every_key():
    manual = MANUAL.read_text(encoding="utf-8")
    models = [*SettingsSection.__subclasses__(), CentrelineOptions]
    models += [kind for model in models for kind in model.__subclasses__()]
    keys = {key for model in models for key in model.model_fields}
    assert {key for key in keys if not re.search(rf"[`\[]{key}[`\]]", manual)} == set()


@pytest.mark.parametrize("section", SECTIONS)
def test_the_manual_states_the_true_defaults(read, section):
    table = MANUAL.read_text(encoding="utf-8").partition(f"## [{section}]")[2].partition("\n## ")[0]
    stated = re.findall(r"^\| `(\w+)` \| `([^`]+)` \|", table, re.M)
    assert len(stated) >= 3
    settings = read("\n".join(f"{section}.{key} = {value}" for key, value in stated))
    assert getattr(settings, section).model_dump() == getattr(Settings(), section).model_dump()


def test_a_name_cannot_act_on_a_terminal(read):
    assert read(r'name = "A\u001b[31m\u0007town\n"').name == "A town"


def test_keys_reach_the_rules(read):
    settings = read(
        """
        [service]
        on_scene_s = { distribution = "lognormal", mean = 700, sd = 200 }
        handover_s = { distribution = "exponential", mean = 500 }
        [dispatch]
        weights = [9, 3, 1]
        [survival]
        curve = "step"
        """
    )
    rules = rules_of(settings)
    service = rules.service
    assert (service.on_scene_s, service.on_scene_sd_s, service.handover_sd_s) == (700, 200, 500)
    assert (rules.dispatch.weights, rules.survival.curve) == ((9, 3, 1), "step")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_paths_are_relative_to_the_file_however_it_was_saved(read, tmp_path, encoding):
    settings = read("name = 'Zürich'\r\n[calls]\r\nfile = 'in\\calls.csv'\r\n".encode(encoding))
    assert (settings.name, settings.calls.file) == ("Zürich", tmp_path / "in" / "calls.csv")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (b"\x1f\x8b\x08\x00", "compressed file, not a scenario"),
        ('[map]\nsource = "a.os', "not a valid scenario file"),
        ("name = \u201cTown\u201d", "straight quotes"),
        ("version = 2\n[future]\nkey = 1", "format version 2.*Upgrade"),
        ("[map]\nsorce = 'a'", "unknown key 'map.sorce'. Did you mean 'source'"),
        ("[fleat]\nsize = 3", "Did you mean 'fleet'"),
        ("[map]\nturnout_s = 3", "Did you mean 'service.turnout_s'"),
        ("[map.speeds_kmh]\nprimry = 50", "Did you mean 'primary'"),
        ("timezone = 'Lisbon'", "Did you mean 'Europe/Lisbon'"),
        ("[fleet]\nsize = 0", "fleet.size should be greater than or equal to 1"),
        ("[fleet]\nsize = '3'", "fleet.size should be a whole number"),
        ("[fleet]\nsize = 3\nfile = 'f.csv'", "file or size, not both"),
        ("[calls]\nper_day = nan", "calls.per_day should be a finite number"),
        ("[calls]\npriority_shares = [1, 2]", "calls.priority_shares has too few"),
        ("[service]\non_scene_s = -1", "service.on_scene_s should be greater"),
        ("[service]\non_scene_s = {distribution = 'gamma', mean = 9}", "needs an sd"),
        ("[service]\non_scene_s = {distribution = 'gamma', men = 9}", "Did you mean 'mean'"),
        ("[dispatch]\nweights = [1, 8, 64]", "must not rise"),
        ("[positioning]\nposts = 'station'", 'positioning.posts: .*"stations"'),
        ("[places]\nhospitals = 3", "places.hospitals: should be the name of a file"),
        (
            "[places]\nhospitals = [{name = 'A', lat = 1}]",
            r"places.hospitals\[1\] needs the key lon",
        ),
        (
            "[places]\nhospitals = [{name = 'A', lat = 1, lng = 2}]",
            r"\[1\].lng'. Did you mean 'lon'",
        ),
        ("[survival]\ncurve = 'de maio'", "'de-maio'"),
        ("[survival]\ntable = [[0, 0.5], [60, 0.6]]", "never rise"),
        ("[periods]\nname = 'a'", "double brackets"),
        ("[[periods]]\nname = 'a'\nhours = '7:30-9'", "whole hours"),
        ("[[periods]]\nname = 'a'\ndays = 'mon-fry'", "Did you mean 'friday'"),
        ("[[periods]]\nname='a'\nhours='7-9'\n[[periods]]\nname='b'\ndays='sun'", "overlap"),
    ],
)
def test_a_fault_gets_one_plain_line(read, content, message):
    with pytest.raises(InputError, match=message) as caught:
        read(content)
    assert "scenario.toml" in str(caught.value)
    assert "\n" not in str(caught.value)
