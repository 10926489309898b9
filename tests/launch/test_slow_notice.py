import pytest

from ambuswarm.core.kernel import status
from ambuswarm.launch.cli import main


@pytest.mark.parametrize(
    ("arguments", "is_interpreted", "notices"),
    [
        ("simulate", True, 1),
        ("simulate", False, 0),
        ("simulate --help", True, 0),
        ("agent --supervised --bind", True, 0),
        ("keys", True, 0),
    ],
)
def test_a_command_that_searches_says_once_what_to_install(
    arguments, is_interpreted, notices, monkeypatch, capsys
):
    monkeypatch.setattr(status, "is_interpreted", lambda: is_interpreted)
    with pytest.raises(SystemExit):
        main(arguments.split())
    assert capsys.readouterr().err.count("apt install gcc") == notices
