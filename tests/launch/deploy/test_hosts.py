import pytest

from ambuswarm.core.errors import InputError
from ambuswarm.launch.deploy.hosts import read_hosts, with_ports


@pytest.fixture
def read(tmp_path):
    def read(text, earlier=None):
        (tmp_path / "hosts.csv").write_text(text)
        hosts = with_ports(read_hosts(tmp_path / "hosts.csv", ["A", "B"]), earlier or {})
        return [str(host.address) + " real" * host.is_real for host in hosts]

    return read


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("name,host\nbroker,hq\nA,pi\nB,pi", ["hq:7700", "pi:7701", "pi:7702"]),
        ("B,b\nBroker-2,hq\nA,a\nbroker,hq", ["hq:7700", "hq:7701", "a:7701", "b:7701"]),
        ("B,pi2\nBroker,hq\na,pi1", ["hq:7700", "pi1:7701", "pi2:7701"]),
        ("name,host\nbroker,hq:80\nA,pi\nB,pi:7701", ["hq:80", "pi:7702", "pi:7701"]),
        (
            "Unit;IP;Port\nbroker;hq;\nA;fd00::1;9\nB;[fd00::2]:8;",
            ["hq:7700", "[fd00::1]:9", "[fd00::2]:8"],
        ),
        (
            "name,host,vehicle\nbroker,h,\nA,h,Real\nB,h,simulated",
            ["h:7700", "h:7701 real", "h:7702"],
        ),
        (
            "name,host\nbroker,localhost\nA,127.0.0.1\nB,localhost",
            ["localhost:7700", "127.0.0.1:7701", "localhost:7702"],
        ),
    ],
)
def test_addresses(read, text, expected):
    assert read(text) == expected


def test_a_new_unit_does_not_take_a_running_ones_port(read):
    earlier = {"broker": "old:9000", "B": "pi:7701"}
    assert read("name,host\nbroker,hq\nA,pi\nB,pi", earlier) == ["hq:7700", "pi:7702", "pi:7701"]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("A,a\nB,b", "no row for 'broker'"),
        ("broker-2,hq\nA,a\nB,b", "no row for 'broker'"),
        ("broker,hq\nbroker2,hq\nA,a\nB,b", "line 3: brokers are named broker, broker-2"),
        ("broker,hq\nA,a", "no row for 'B'"),
        ("broker,hq\nA,a\nBB,b", "line 4: the scenario has no unit 'BB'. Did you mean 'B'"),
        ("broker,hq\nA,a\nA,b", "line 4: 'A' is listed twice"),
        ("broker,hq\nA,\nB,b", "line 3: 'A' has no host"),
        ("broker,hq\nA,:7701\nB,b", "line 3: 'A' has no host"),
        ("broker,hq\nA,0.0.0.0\nB,b", "not an address that other machines can dial"),
        ("broker,hq\nA,10.0.0.300\nB,b", "not an address that other machines can dial"),
        ("broker,hq\nA,it's $HOME\nB,b", "line 3: .* is not an address"),
        ("broker,localhost\nA,a\nB,b", "cannot reach 'broker'"),
        ("broker,hq\nA,a:1\nB,A:1", "more than one process"),
        ("broker,hq\nA,a,99999\nB,b", "a port is a number"),
        ("broker,hq\nA,a:1,2\nB,b", "two ports"),
        ("broker,hq\nA,a,,van\nB,b", "real or simulated"),
        ("broker,hq,,real\nA,a\nB,b", "the broker has no vehicle"),
    ],
)
def test_a_fault_is_named(read, rows, message):
    with pytest.raises(InputError, match=message):
        read(f"name,host,port,vehicle\n{rows}")
