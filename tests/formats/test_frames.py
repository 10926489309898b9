import json
from pathlib import Path
from runpy import run_path

import pytest
from msgspec import inspect

from ambuswarm.wire.codec import BadFrame, Note
from ambuswarm.wire.messages import Message, Relayed, Report
from ambuswarm.wire.versions import VERSIONS

HERE = Path(__file__).parent
WRITER = run_path(str(HERE / "write_frames.py"))
CODEC = WRITER["CODEC"]


def holds(new, old):
    """A later release may have more fields."""
    if isinstance(old, dict):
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


def test_the_examples_of_this_version_would_have_every_kind(tmp_path):
    path = WRITER["write_frames"](tmp_path)
    check(path)
    text = path.read_text()
    for kind in inspect.type_info(Message | Relayed | Report | Note).types:
        assert f'"": "{kind.tag}"' in text
