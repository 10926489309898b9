import networkx as nx
import pytest

from ambuswarm.maps.graphml import parse_graphml

KEYS = "".join(f'<key id="{k}" for="node" attr.name="{k}" attr.type="string"/>' for k in "abc")


@pytest.mark.parametrize(
    "values",
    [
        '<data key="a">1</data>\n  <data key="b">2</data><data key="c">3</data>',
        '<data key="b">x</data><data key="a">say "&gt;" &amp; "></data><data key="c">é</data>',
        '<data key="a">1</data><data key="b"/><data key=\'c\'>3</data>',
        '<data key="c">1</data><data key="a" id="x">2</data><!-- </data><data key="c">9 -->',
        '<data key="a"><![CDATA[</data><data key="c">]]></data><data key="c">3</data>',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "iso-8859-1", "utf-16"])
def test_values_are_those_that_networkx_reads(tmp_path, values, encoding):
    path = tmp_path / "one.graphml"
    path.write_text(
        f'<?xml version="1.0" encoding="{encoding}"?>'
        f'<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{KEYS}'
        f'<graph edgedefault="directed"><node id="n">{values}</node><node id="m"/></graph>'
        "</graphml>",
        encoding=encoding,
    )
    expected = nx.read_graphml(path).nodes["n"]
    wanted = {key: expected[key] for key in "ac"}
    assert dict(parse_graphml(path, {"a", "c"}).nodes) == {"n": wanted, "m": {}}
