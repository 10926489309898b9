"""Copies and fingerprints of a running state machine, made from its objects, whatever they hold."""

import hashlib
import io
import pickle
import zlib
from enum import Enum
from random import Random
from types import BuiltinFunctionType, FunctionType

import cloudpickle
import msgspec

from ambuswarm.core.graph import RoadGraph
from ambuswarm.core.region import Region, RoutingCache
from ambuswarm.core.routing import RoadRouter
from ambuswarm.core.rules import Rules
from ambuswarm.core.voronoi import Cell

# Nothing changes these but for caches, which no answer depends on. Copies refer to the originals.
_THE_MAP = (RoadGraph, Region, RoutingCache, RoadRouter, Rules)
_ATOMS = {type(None), bool, int, float, str, bytes}


class Copier:
    def __init__(self):
        self._shared = {}

    def freeze(self, value):
        file = io.BytesIO()
        _Pickler(file, self._shared).dump(value)
        return zlib.compress(file.getvalue(), 1)

    def thaw(self, frozen):
        return _Unpickler(io.BytesIO(zlib.decompress(frozen)), self._shared).load()


def _shared(key):
    raise AssertionError(f"only an _Unpickler can find {key}")


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file, shared):
        super().__init__(file)
        self._shared = shared

    def reducer_override(self, value):
        if isinstance(value, (*_THE_MAP, Cell)):
            self._shared[id(value)] = value
            return _shared, (id(value),)
        return super().reducer_override(value)


class _Unpickler(pickle.Unpickler):
    def __init__(self, file, shared):
        super().__init__(file)
        self._shared = shared

    def find_class(self, module, name):
        if (module, name) == (__name__, _shared.__name__):
            return self._shared.__getitem__
        return super().find_class(module, name)


def fingerprint(root):
    """Equal for objects that hold the same. A dictionary's order counts, since code can see it."""
    walk = _Walk()
    walk.visit(root)
    return hashlib.blake2b(repr(walk.parts).encode(), digest_size=16).digest()


class _Walk:
    def __init__(self):
        self.parts = []
        self._met = {}  # by id, a number and the object, which is kept so that no other has its id

    def visit(self, value):
        kind, parts = type(value), self.parts
        if kind in _ATOMS:
            parts.append(value)
        elif kind is tuple:
            self._visit_all("(", value)
        elif isinstance(value, msgspec.Struct) and value.__struct_config__.frozen:
            parts.extend((kind.__name__, msgspec.msgpack.encode(value, enc_hook=_plain)))
        elif isinstance(value, (Enum, type, BuiltinFunctionType)):
            parts.append(repr(value))
        elif kind is frozenset:
            parts.append(sorted(map(repr, value)))
        elif isinstance(value, _THE_MAP):
            parts.append(id(value))
        elif kind is Cell:
            shape = value.shape
            self.visit((value._units, value.is_proven, value.radius_ms, value.neighbours))
            self.visit((shape.site, value.vertices.tobytes(), tuple(shape.borders)))
        elif id(value) in self._met:
            parts.extend(("@", self._met[id(value)][0]))
        else:
            self._met[id(value)] = len(self._met), value
            self._visit_contents(value, kind)

    def _visit_all(self, mark, values):
        self.parts.extend((mark, len(values)))
        for value in values:
            if type(value) in _ATOMS:
                self.parts.append(value)
            else:
                self.visit(value)

    def _visit_contents(self, value, kind):
        if kind is dict:
            self._visit_all("{", value)
            self._visit_all(":", value.values())
        elif kind is list:
            self._visit_all("[", value)
        elif kind is set:
            self.visit(frozenset(value))
        elif kind is Random:
            self.parts.append(hash(value.getstate()[1]))
        elif kind is FunctionType:
            self.parts.extend((value.__qualname__, value.__code__.co_firstlineno))
            self.visit(value.__defaults__)
            self._visit_all("closure", [cell.cell_contents for cell in value.__closure__ or ()])
        else:
            _, *pieces = value.__reduce_ex__(4)
            self.parts.append(kind.__qualname__)
            self.visit((*pieces[:2], *(tuple(items or ()) for items in pieces[2:4])))


def _plain(value):
    return value.item()  # a NumPy scalar
