"""A unit whose sockets answer, though nothing comes from it."""

from ambuswarm.agents.shell import process
from ambuswarm.broker import shell
from ambuswarm.wire.events import LinkDown, LinkUp
from support.live import agent_shell, broker_shell, kit_on, until
from support.towns import line

KIT = kit_on(line(10, step_s=5), [0, 9])


def test_a_unit_asks_the_time_well_within_the_brokers_patience():
    patience_s = shell._UNHEARD_ROUNDS * shell._NOTE_EVERY_S
    assert 1.5 * process._ASK_TIME_EVERY_S < patience_s - shell._NOTE_EVERY_S < patience_s <= 60


async def test_only_the_unit_that_has_hung_is_reported_and_again_when_it_speaks(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(shell, "_NOTE_EVERY_S", 0.1)
    monkeypatch.setattr(process, "_ASK_TIME_EVERY_S", 0.05)
    monkeypatch.setattr(process, "_ASK_TIME_AGAIN_S", 0.05)
    async with (
        broker_shell(KIT, tmp_path / "broker") as broker,
        agent_shell(KIT.region, KIT.units[0], broker.address, tmp_path / "a") as (hung, _),
        agent_shell(KIT.region, KIT.units[1], broker.address, tmp_path / "b"),
    ):
        await until(lambda: len(broker.intake.members) == 2)
        reports, step = [], broker._driver.step

        def noting_step(event):
            if isinstance(event, LinkDown | LinkUp):
                reports.append(event)
                return True  # as for a unit that is reached by a detour
            return step(event)

        monkeypatch.setattr(broker._driver, "step", noting_step)
        with monkeypatch.context() as hang:
            hang.setattr(hung._transport, "send", lambda *_, **__: None)
            await until(lambda: len(reports) == 2)
        await until(lambda: LinkUp("U00") in reports)
        assert reports == [LinkDown("U00"), LinkDown("U00"), LinkUp("U00")]
