cimport cython

from . cimport balls
from .balls cimport Edges, Labels, Searcher, i64
from .cells cimport CellShape

cdef i64 LOSS_STEP_BITS, OUTWARD, TO_MARKS, TOP_LEVEL, UNREACHED_MS
cdef i64 _LEAST_REACH_MS, _MAX_ABSENCE_MS, _PATIENCE, _LONGEST_STREET
cdef double _NEVER


@cython.final
cdef class DemandSums:
    cdef Searcher _searcher
    cdef const int[::1] _vertex_of, _levels
    cdef const double[::1] _shares, _losses
    cdef Labels _in_cell, _own, _near, _far, _first, _second
    cdef double _second_share
    cdef i64 _second_reach_ms
    cdef int[::1] _marks
    cdef i64 _own_count, _count, _post, _reach_ms
    cdef readonly double share, share_ms
    cdef double[::1] _weights, _fallbacks, _second_fallbacks, _ceilings
    cdef i64 _summed, _points, _stages
    cdef double _total_weight, _worst_loss, _present
    cdef i64 _vehicle, _driven_ms, _planned_ms, _best, _failures
    cdef double _price, _least, _margin, _best_net
    cdef set _tried
    cdef list _promising

    @cython.locals(done_ms=i64)
    cpdef survey(self, CellShape cell, list neighbours, list beyond, i64 most_marks)
    @cython.locals(done_ms=i64, post=i64)
    cpdef count_second_cover(self, list others, double share)
    cdef bint _knows_second_cover(self) except -1
    cdef int _spread(self, Labels labels, list posts, i64 done_ms, i64 reach_ms) except -1
    cdef bint _add_marks(self, list neighbours, i64 done_ms, i64 reach_ms) except -1
    cdef bint _knows_cover(self) except -1
    cdef inline i64 _own_ms(self, i64 mark) noexcept
    cdef inline i64 _others_ms(self, i64 mark) noexcept
    cdef inline double _loss(self, i64 time_ms) noexcept
    @cython.locals(saving=double, second=double)
    cdef inline double _saving(self, i64 mark, double loss) noexcept
    cpdef double absence_ms(self) except? -1
    cpdef set_terms(self, i64 vehicle, double price, double least)
    cdef int _drive_farther(self, i64 reach_ms) except -1
    cdef i64 _drive_ms(self, i64 vertex) except *
    @cython.locals(shortfall=double)
    cpdef tuple best_post(self, bint is_jump, double to_beat, i64 most_marks, double margin)
    cdef int _clear_sum(self) except -1
    cdef int _set_sum(self, bint is_jump) except -1
    @cython.locals(count=i64)
    cdef i64 _lowest_level(self, i64 most_marks) except *
    cdef int _try_junctions(self, Edges edges, i64 vertex, bint is_jump) except -1
    @cython.locals(is_first_two_way=bint)
    cdef bint _is_junction(self, i64 vertex) except -1
    cdef _try(self, i64 vertex)
    @cython.locals(index=i64, stage=i64, points_left=i64, reach_ms=i64)
    cdef double _gain(self, i64 vertex, double needed) except? -1
    cdef double _ceiling(self, i64 stage, i64 reach_ms) except? -1
