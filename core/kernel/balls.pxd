cimport cython

# A function that returns one says `except *`, as Cython 3.3 miswrites `-1` for this type.
ctypedef long long i64

cdef i64 INWARD, OUTWARD, TO_TARGETS, UNREACHED_MS
cdef i64 _BUCKET_BITS, _FIRST_REACH_MS, _BALL_OVERHEAD_BYTES

cpdef i64 rounded(i64 reach_ms) noexcept
cpdef i64 widened(i64 reach_ms) noexcept


@cython.final
@cython.no_gc
cdef class Ball:
    cdef readonly const int[::1] pairs
    cdef readonly i64 reach_ms, size_bytes
    cdef bint is_wanted

    cpdef i64 end(self, i64 reach_ms) noexcept


@cython.final
cdef class BallCache:
    cdef readonly i64 budget_bytes, size_bytes, searched
    cdef i64 searchers
    cdef dict _balls
    cdef object _order

    @cython.locals(ball=Ball)
    cpdef Ball get(self, key)
    @cython.locals(old=Ball)
    cpdef put(self, key, Ball ball)


@cython.final
cdef class Labels:
    cdef i64[::1] of
    cdef i64 floor, top

    cdef int renew(self, i64 span) except -1


@cython.final
cdef class Edges:
    cdef const int[::1] first, other, travel_ms


@cython.final
cdef class Searcher:
    cdef Edges outward, inward
    cdef const float[::1] length_m
    cdef public const int[::1] target_at
    cdef bint _has_rows
    cdef const int[::1] _row_first, _row_reach_ms, _row_pairs
    cdef readonly BallCache cache
    cdef readonly Labels labels
    cdef i64 vertex_count, number
    cdef i64 _last_key
    cdef Labels _times
    cdef int[::1] _buckets, _entries, _settled
    cdef i64 _next_bucket, _entries_end, _queued, _settled_count

    cdef i64 check(self, i64 vertex) except *
    cdef i64 key(self, i64 kind, i64 centre) except *
    @cython.locals(ball=Ball, whole=Ball, target=i64)
    cpdef Ball ball(self, i64 kind, i64 centre, i64 reach_ms)
    @cython.locals(pairs=cython.int[::1], end=i64)
    cdef Ball _targets_of(self, Ball whole)
    cpdef Ball search(self, i64 kind, i64 centre, i64 reach_ms)
    cdef Ball run(self, i64 kind, i64 reach_ms)
    cdef int begin(self) except -1
    cdef inline int push(self, i64 vertex, i64 time_ms) except -1
    cdef int _make_room(self) except -1
    @cython.locals(time_ms=i64, other_ms=i64, is_better=i64, end=i64, following=i64)
    cdef int _empty_bucket(self, Edges edges) except -1
    @cython.locals(pairs=cython.int[::1])
    cdef _pairs(self, i64 kind)
    @cython.locals(vertex=i64, missing=i64, reach_ms=i64)
    cpdef list times(self, i64 kind, i64 centre, list vertices, i64 limit_ms, i64 enough)
    @cython.locals(reach_ms=i64)
    cpdef tuple drive(self, i64 source, i64 target, double start_s, double start_m)
