from ambuswarm.agents.shell.broker_watch import BrokerWatch


def test_a_unit_keeps_to_one_brokers_clock_until_that_one_is_down_or_silent():
    watch = BrokerWatch({"broker": "a:1", "broker-2": "b:1"})

    def followed():
        return [name for name in watch.addresses if watch.follows(name, is_answer=False)]

    assert watch.follows("broker-2", is_answer=True)
    assert followed() == ["broker-2"]
    watch.set_link("broker-2", is_down=True)
    assert followed() == ["broker"]
    watch.set_link("broker-2", is_down=False)
    assert followed() == ["broker"]
    watch.unanswered["broker"] = 4
    assert watch.follows("broker-2", is_answer=True)
    assert not watch.follows("broker", is_answer=True)
