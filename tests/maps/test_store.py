import struct

import pytest

from ambuswarm.core.errors import InputError
from ambuswarm.maps.load import load_map
from ambuswarm.maps.store import FORMAT_VERSION, MAGIC, open_map, save_map
from support.towns import grid


@pytest.fixture
def path(tmp_path):
    return save_map(grid(4), tmp_path / "grid.ambumap").path


def test_a_saved_graph_comes_back_equal_and_read_only(path):
    graph = open_map(path).graph
    assert graph.content_hash == grid(4).content_hash != grid(4, seed=1).content_hash
    assert not any(
        array.flags.writeable or array.flags.owndata for array in graph.arrays().values()
    )


def test_every_truncation_and_flipped_bit_is_refused(path):
    whole = path.read_bytes()
    for place in [*range(64), *range(64, len(whole), 97)]:
        flipped = whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
        for content in (whole[:place], flipped):
            path.write_bytes(content)
            with pytest.raises(InputError, match=r"grid\.ambumap is "):
                open_map(path)


def test_a_newer_format_asks_for_an_upgrade(path):
    path.write_bytes(MAGIC + struct.pack("<I", FORMAT_VERSION + 1) + bytes(100))
    with pytest.raises(InputError, match="Upgrade ambuswarm"):
        load_map(path)


def test_a_bare_graph_cannot_be_timed_anew(path):
    with pytest.raises(InputError, match="holds fixed travel times"):
        load_map(path, speeds_kmh={"primary": 60})
