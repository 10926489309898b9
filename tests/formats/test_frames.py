import json
from pathlib import Path
from runpy import run_path

import pytest
from msgspec import inspect

from ambuswarm.wire.codec import BadFrame, Note
from ambuswarm.wire.messages import Relayed, Report
from ambuswarm.wire.packet import Message
from ambuswarm.wire.versions import VERSIONS

HERE = Path(__file__).parent
WRITER = run_path(str(HERE / "write_frames.py"))
CODEC, FOLDER = WRITER["CODEC"], WRITER["FOLDER"]

RENAMED = {
    "claim": "terms",
    "wants": "arrival_bounds",
    "footing": "start_state",
    "briefing_mark": "config_checksum",
}
RETIRED = {"may_be_copy", "is_hurried", "lost"}  # each was last in its message, and only a hint


def holds(new, old):
    """A later release may have more fields."""
    if isinstance(old, dict):
        old = {RENAMED.get(key, key): value for key, value in old.items() if key not in RETIRED}
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


def check(path):
    version = int(path.parent.name.removeprefix("protocol-v"))
    for example in map(json.loads, path.read_text().splitlines()):
        data = bytes.fromhex(example["hex"])
        if version in VERSIONS:
            assert holds(WRITER["by_name"](CODEC.decode(data)), example["values"])
        else:
            with pytest.raises(BadFrame, match=f"broker speaks protocol version {version}, "):
                CODEC.decode(data)


@pytest.mark.parametrize("path", sorted(HERE.glob("protocol-v*/*")), ids=lambda p: p.parent.name)
def test_stored_frames_mean_what_they_meant_or_are_refused_by_version(path):
    check(path)


@pytest.mark.skipif(not FOLDER.exists(), reason="this version of the protocol is not yet frozen")
def test_every_kind_has_a_stored_example():
    assert not WRITER["kinds_without_example"](FOLDER), "Run: python tests/formats/write_frames.py"


def test_the_writer_covers_every_kind_and_adds_only_what_is_missing(tmp_path):
    folder, write, missing = (
        tmp_path / FOLDER.name,
        WRITER["write_frames"],
        WRITER["kinds_without_example"],
    )
    kinds = inspect.type_info(Message | Relayed | Report | Note).types
    assert missing(folder) >= {kind.tag for kind in kinds}
    path = write(folder)
    check(path)
    assert (missing(folder), write(folder)) == (set(), None)

    older = "".join(line for line in path.read_text().splitlines(True) if "KeyList" not in line)
    path.write_text(older)
    assert missing(folder) == {"KeyList"}
    assert write(folder).read_text().count("\n") == 1
    assert (missing(folder), path.read_text()) == (set(), older)
