cimport cython

from . cimport balls
from .balls cimport Ball, Edges, Searcher, i64

cdef i64 INWARD, OUTWARD, UNREACHED_MS


@cython.final
cdef class CellShape:
    cdef Searcher searcher
    cdef readonly i64 site, rank, radius_ms, size, ball_size
    cdef readonly bint is_closed
    cdef readonly const int[::1] vertices
    cdef readonly i64[::1] borders
    cdef dict _claims
    cdef const i64[::1] _fringe
    cdef i64 _bits, _mask, _fringe_ms
    cdef Ball _catchment

    @cython.locals(done_ms=i64, is_whole=bint, is_last=bint)
    cdef int _grow(self, list sites, i64 reach_ms, i64 most_vertices) except -1
    @cython.locals(vertex=i64)
    cdef int _claim(self, i64 site, i64 rank, i64 done_ms, i64 reach_ms) except -1
    @cython.locals(vertices=cython.int[::1], size=i64)
    cdef int _gather(self, i64 reach_ms) except -1
    @cython.locals(is_closed=bint, longest=i64)
    cdef bint _find_fringe(self, i64 reach_ms, bint is_last) except -1
    @cython.locals(is_closed=bint)
    cdef inline bint _look_along(self, Edges edges, i64 vertex, i64 reach_ms) except -1
    @cython.locals(fringe=i64[::1], claim=i64)
    cdef int _pack_fringe(self) except -1
    cpdef set neighbours(self)
    @cython.locals(wins_tie=bint)
    cpdef bint would_border(self, i64 vertex, i64 rank) except -1
    cdef bint _is_near(self, i64 vertex) except -1
