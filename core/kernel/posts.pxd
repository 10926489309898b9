cimport cython

from . cimport balls
from .balls cimport Ball, Labels, Searcher, i64

cdef i64 INWARD, LOSS_STEP_BITS, TO_TARGETS, UNREACHED_MS
cdef i64 _FIRST_REACH_MS, _LEAST_TARGETS, _LONGEST_GAP_MS

@cython.locals(end=i64)
cpdef i64 reach_of_targets(Searcher searcher, i64 vertex, i64 count) except *


@cython.final
cdef class PostTable:
    cdef Searcher _searcher
    cdef const int[::1] _vertex_of
    cdef const unsigned char[::1] _is_post
    cdef const double[::1] _shares
    cdef Labels _near, _far, _sighted
    cdef int[::1] _points
    cdef double[::1] _ceilings
    cdef i64 _point_count, _near_count
    cdef double _near_share

    @cython.locals(done_ms=i64, reach_ms=i64, most=i64, target=i64, pairs=cython.int[::1])
    cpdef tuple survey(self, i64 own, list neighbours, list beyond, i64 radius_ms, i64 most_targets)
    cdef int _spread(self, Labels labels, list posts, i64 done_ms, i64 reach_ms) except -1
    cdef int _sight(self, list near, i64 done_ms, i64 reach_ms, list posts) except -1
    cdef inline i64 _others_ms(self, i64 target) noexcept
    cdef bint _knows_others(self) except -1
    @cython.locals(
        last_step=i64, longest_ms=i64, step=i64, index=i64, target=i64, row=i64,
        total=double, cost=double, ceiling=double, totals=double[::1],
    )
    cpdef savings(self, list posts, const int[::1] points, const double[::1] costs, i64 row_targets)
    cdef Ball _row(self, i64 post, i64 longest_ms, i64 count)
    cdef inline i64 _checked(self, i64 target) except *


@cython.locals(best=i64, best_label=i64, label=i64, weight=i64, vertex=i64)
cpdef i64 best_centre(
    Searcher searcher, list points, list weights, i64 reach_ms, const unsigned char[::1] is_allowed
) except *
