"""The command line's own help pages."""

import pytest
import typer.main
from typer.testing import CliRunner

from ambuswarm.launch.cli import build_app

APP = build_app()
COMMANDS = typer.main.get_command(APP).commands
GROUPS = [name for name, command in COMMANDS.items() if hasattr(command, "commands")]


def test_every_command_is_listed_once_under_a_job():
    lines = CliRunner().invoke(APP, ["--help"]).output.splitlines()
    jobs = ["Try it:", "Study a service:", "Run a fleet:", "Administer:"]
    assert [line for line in lines if line.endswith(":")] == ["Options:", *jobs]
    rows = lines[lines.index(jobs[0]) :]
    listed = [row.split()[0] for row in rows if row[:2] == "  " and row[2] != " "]
    assert sorted(listed) == sorted(COMMANDS)


@pytest.mark.parametrize("path", [[], *([name] for name in GROUPS)], ids=str)
def test_no_summary_is_cut_off(path):
    page = "".join(CliRunner().invoke(APP, [*path, "--help"]).output.split())
    for command in (COMMANDS[path[0]].commands if path else COMMANDS).values():
        assert command.hidden or "".join(command.help.split("\n\n")[0].split()) in page
