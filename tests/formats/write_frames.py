"""Writes example frames of the present protocol, one or more of every kind, into protocol-vN/.

Each line has a frame's bytes, and its values by name. Run it before each release. It never changes
a file: kinds that are new since the last run get one of their own.
"""

import json
import re
from enum import Enum
from itertools import count
from pathlib import Path
from types import SimpleNamespace

from msgspec import Struct, inspect, structs

from ambuswarm.wire.codec import Codec, Frame
from ambuswarm.wire.messages import BROKER, PROTOCOL_VERSION

FOLDER = Path(__file__).parent / f"protocol-v{PROTOCOL_VERSION}"


class _FormOnly(Codec):
    def _check(self, frame):
        """The examples' names are made up, so who may speak for whom is not checked."""


CODEC = _FormOnly(SimpleNamespace(content_hash="00" * 32, vertex_count=2**31))


def examples(kind, numbers, within=()):
    """Values that between them take every branch. Fields differ, so that a swap would show."""

    def rows(columns):
        height = max(map(len, columns), default=1) if all(columns) else 0
        return [[column[row % len(column)] for column in columns] for row in range(height)]

    def of(inner):
        return examples(inner, numbers, (*within, getattr(kind, "cls", None)))

    match kind:
        case inspect.StructType(cls=cls, fields=fields):
            if within.count(cls) > 1:  # it holds itself, and one level of that is enough
                return []
            columns = [of(field.type) for field in fields]
            return [
                cls(**dict(zip(cls.__struct_fields__, row, strict=True))) for row in rows(columns)
            ]
        case inspect.UnionType(types=options):
            return [value for option in options for value in of(option)]
        case inspect.TupleType(item_types=items):
            return list(map(tuple, rows(list(map(of, items)))))
        case inspect.DictType(key_type=key, value_type=value):
            return [dict([row]) for row in rows([of(key), of(value)])]
        case inspect.CollectionType(item_type=item):
            return [(value,) for value in of(item)]
    return scalars(kind, next(numbers))


def scalars(kind, number):
    match kind:
        case inspect.IntType() | inspect.FloatType():
            least = max(kind.ge or 0, (kind.gt or -1) + 1)
            most = min(limit for limit in (kind.le, kind.lt, 2**20) if limit is not None)
            value = int(least + number % max(most - least, 1))
            return [value if isinstance(kind, inspect.IntType) else float(value)]
        case inspect.StrType():
            return [f"é{number}"]
        case inspect.BytesType():
            return [number.to_bytes(4)]
        case inspect.BoolType():
            return [True, False]
        case inspect.EnumType():
            return list(kind.cls)
        case inspect.LiteralType():
            return list(kind.values)
    assert isinstance(kind, inspect.NoneType), kind
    return [None]


def by_name(value):
    if isinstance(value, Struct):
        tag = value.__struct_config__.tag
        return ({"": tag} if tag else {}) | by_name(structs.asdict(value))
    if isinstance(value, dict):
        return {str(key): by_name(item) for key, item in value.items()}
    if isinstance(value, tuple | list | frozenset):
        return list(map(by_name, value))
    if isinstance(value, bytes):
        return value.hex()
    return value.value if isinstance(value, Enum) else value


def tags_in(kind, seen):
    """Of every message, report and note that a value of this type can hold."""
    if isinstance(kind, inspect.StructType):
        if kind.cls not in seen:
            seen.add(kind.cls)
            yield from filter(None, [kind.tag])
            yield from tags_in(tuple(field.type for field in kind.fields), seen)
    elif isinstance(kind, inspect.Type | tuple):
        for inner in kind if isinstance(kind, tuple) else structs.astuple(kind):
            yield from tags_in(inner, seen)


def tags_shown(text):
    return set(re.findall(r'"": "([^"]+)"', text))


def kinds_without_example(folder):
    stored = "".join(path.read_text() for path in folder.glob("*.jsonl"))
    return set(tags_in(inspect.type_info(Frame), set())) - tags_shown(stored)


def write_frames(folder):
    """Returns the new file, if one was needed."""
    lines, kinds = [], {field.name: field.type for field in inspect.type_info(Frame).fields}
    bare = Frame(PROTOCOL_VERSION, CODEC.map_hash, BROKER, "A", "run", 7, None, None, None)
    for field in ("clock", "packet", "note"):
        for value in filter(None, examples(kinds[field], count(1))):
            data = CODEC.encode(structs.replace(bare, **{field: value}))
            lines.append(json.dumps({"hex": data.hex(), "values": by_name(CODEC.decode(data))}))
    if earlier := len(list(folder.glob("*.jsonl"))):
        new_kinds = kinds_without_example(folder)
        lines = [line for line in lines if tags_shown(line) & new_kinds]
    if not lines:
        return None
    folder.mkdir(exist_ok=True)
    path = folder / (f"frames-{earlier + 1}.jsonl" if earlier else "frames.jsonl")
    with path.open("x") as file:
        file.write("\n".join(lines) + "\n")
    return path


if __name__ == "__main__":
    print(write_frames(FOLDER) or f"{FOLDER} has an example of every kind already.")
