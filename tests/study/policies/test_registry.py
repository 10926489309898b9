import sys

import pytest

from ambuswarm.core.errors import InputError
from ambuswarm.study.policies.registry import DISPATCH, POSITIONING, find_policy
from ambuswarm.study.simulation.run import simulate
from support.policies import city_of, responses
from support.towns import call_at, line

STREET = line(10)
CITY = city_of(STREET, [0], [call_at(STREET, "call", 9, 600)])

OWN = """\
from ambuswarm.study.policies import Policy, nearest_idle

def east_end(view):
    return {unit: 8 for unit in view.idle}

def broken(view):
    return 1 / 0

mine = Policy("east", nearest_idle, east_end)
"""


@pytest.fixture
def own_file(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    path = tmp_path / "c++ rules" / "own.py"
    path.parent.mkdir()
    path.write_text(OWN)
    return path


def test_any_two_rules_make_a_policy():
    policy = find_policy("preparedness+lloyd")
    assert policy.name == "preparedness+lloyd"
    assert policy.dispatch is DISPATCH["preparedness"].rule
    assert policy.positioning is POSITIONING["lloyd"].rule
    assert policy.review_s == 60


def test_a_rule_alone_is_paired_with_the_usual_other():
    assert find_policy("hungarian").positioning is POSITIONING["home"].rule
    assert find_policy("lloyd").dispatch is DISPATCH["reassign"].rule


@pytest.mark.parametrize(
    ("form", "name"), [("{}:mine", "east"), ("nearest+{}:east_end", "nearest+east_end")]
)
def test_a_users_file_gives_a_policy_or_a_rule(own_file, form, name):
    record = simulate(CITY, policy=form.format(own_file))
    assert (record.policy, responses(record)) == (name, {"call": ("U00", 60)})


def test_a_rule_can_come_from_an_installed_module():
    record = simulate(CITY, policy="ambuswarm.study.policies.nearest:nearest_idle+home")
    assert responses(record) == {"call": ("U00", 540)}


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ("neerest", "no policy 'neerest'. Did you mean nearest"),
        ("nearest+loyd", "no positioning rule 'loyd'. Did you mean lloyd"),
        ("fastest+home", "no dispatch rule 'fastest'"),
        ("absent.py:mine", "no file absent.py"),
        ("absent_module:mine", "No module named"),
        ("{}", "Name the policy in"),
        ("{}:other", "defines no other"),
        ("{}:east_end", "is not a Policy"),
        ("{}:mine+home", "is not a rule"),
        ("nearest+{}:broken", r"own.py, line 7: ZeroDivisionError"),
    ],
)
def test_a_bad_name_or_file_is_explained(own_file, form, message):
    with pytest.raises(InputError, match=message):
        simulate(CITY, policy=form.format(own_file))


def test_a_syntax_error_is_reported_with_its_line(own_file):
    own_file.write_text("\ndef (:\n")
    with pytest.raises(InputError, match=r"SyntaxError.*line 2"):
        find_policy(f"{own_file}:mine")
