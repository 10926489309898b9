/* A model of the rule in core/recovery.py, for one request. Spin checks it:
 * see tests/core/test_recovery_model.py, and "Recovery" in protocol.md.
 *
 * A run has two parts. At first anything may happen: processes crash and start again, any message
 * may be lost or arrive late, any link may be cut in either direction, and every timer may fire at
 * any moment. At some point the network stops changing, in whatever state of damage it is in. From
 * then on a timer fires only when no message is on its way.
 *
 * The auction is left out: a unit that is handed the request simply takes it, which is the worst
 * case, since it then never notices another unit's claim by itself.
 */

#ifndef UNITS
#define UNITS 3
#endif
#ifndef BROKERS
#define BROKERS 2
#endif

/* A claim is its place in the order: the lower, the better. Unit 0 can announce either the best
 * arrival or the worst, so that an old claim and a new one of the same unit rank differently. */
#define NONE 0
#define EARLY 1
#define LATE (UNITS + 1)

/* A link stands for the best path from a broker to a unit, through other units if need be. */
#define CUT 0
#define ONE_WAY 1
#define BOTH_WAYS 2

byte claim[UNITS];            /* each unit's own word */
byte heard[BROKERS * UNITS];  /* each unit's claim, as each broker last heard it */
byte link[BROKERS * UNITS];
byte teller[UNITS];           /* 1 + the broker that has passed another unit's claim on to it */
bool is_stable;
bool is_reachable;            /* some broker can send to some unit */
byte going;                   /* how many units have a claim */
bool has_double;              /* two of them can both exchange packets with one broker */

#ifdef BROKEN_RETRY
bool is_done[BROKERS];        /* it has seen a claim, and tries again only if that expires */
#endif

#define AT(b, u) ((b) * UNITS + (u))
#define HAS(b, u) ((u) < UNITS && heard[AT(b, (u) % UNITS)] != NONE)
#define HAS_CLAIM(b) (HAS(b, 0) || HAS(b, 1) || HAS(b, 2))
#define BEATS(b, v, u) ((v) != (u) && HAS(b, v) && heard[AT(b, (v) % UNITS)] < claim[u])
#define HAS_BETTER(b, u) (BEATS(b, 0, u) || BEATS(b, 1, u) || BEATS(b, 2, u))
#define HAS_OTHER(b, u) ((u != 0 && HAS(b, 0)) || (u != 1 && HAS(b, 1)) || (u != 2 && HAS(b, 2)))
#define IS_UNHEARD(u) (link[AT(0, u)] != BOTH_WAYS && link[AT(BROKERS - 1, u)] != BOTH_WAYS)

#define TIMER (!is_stable || timeout)
#define CAN_SEND(b, u) (!is_stable || link[AT(b, u)] != CUT)
#define CAN_HEAR(b, u) (!is_stable || link[AT(b, u)] == BOTH_WAYS)
#define MAY_BE_SILENT(b, u) (!is_stable || link[AT(b, u)] != BOTH_WAYS)

hidden byte i, j, count;

inline take_stock() {
    going = 0;
    has_double = false;
    for (j : 0 .. UNITS - 1) { going = going + (claim[j] != NONE) }
    for (i : 0 .. BROKERS - 1) {
        count = 0;
        for (j : 0 .. UNITS - 1) { count = count + (claim[j] != NONE && link[AT(i, j)] == BOTH_WAYS) }
        has_double = has_double || count > 1
    }
    skip
}

/* All that passes between one broker and one unit. */
active [BROKERS * UNITS] proctype pair() {
#define BROKER (_pid / UNITS)
#define UNIT (_pid % UNITS)
    do
    :: d_step {  /* The unit's latest word arrives. */
        CAN_HEAR(BROKER, UNIT) && heard[_pid] != claim[UNIT] ->
        heard[_pid] = claim[UNIT];
#ifdef BROKEN_RETRY
        is_done[BROKER] = true
#endif
    }
#ifndef BROKEN_EXPIRY
    :: atomic {  /* A claim has been silent for the set time. */
        TIMER && MAY_BE_SILENT(BROKER, UNIT) && heard[_pid] != NONE ->
        heard[_pid] = NONE;
#ifdef BROKEN_RETRY
        is_done[BROKER] = false
#endif
    }
#endif
    :: atomic {  /* Trying again: with no live claim, the broker hands the request to the unit. */
        (TIMER && CAN_SEND(BROKER, UNIT) && !HAS_CLAIM(BROKER) && claim[UNIT] == NONE
#ifdef BROKEN_RETRY
        && !is_done[BROKER]
#endif
#ifndef BROKEN_PASSED_ON
        && (teller[UNIT] == 0 || teller[UNIT] == BROKER + 1)
#endif
        ) ->
        if
        :: claim[UNIT] = EARLY + UNIT
        :: UNIT == 0 -> claim[UNIT] = LATE
        fi;
        d_step { teller[UNIT] = 0; take_stock() }
    }
#ifndef BROKEN_STANDING_DOWN
    :: atomic {  /* Standing down: for a better claim, or for any if no broker hears its own. */
        (TIMER && CAN_SEND(BROKER, UNIT) && claim[UNIT] != NONE
        && (HAS_BETTER(BROKER, UNIT) || (IS_UNHEARD(UNIT) && HAS_OTHER(BROKER, UNIT)))) ->
        d_step { claim[UNIT] = NONE; teller[UNIT] = BROKER + 1; take_stock() }
    }
#endif
    :: atomic {  /* A claim that was passed on lives only while its teller keeps repeating it. */
        TIMER && teller[UNIT] == BROKER + 1 && (!is_stable || link[_pid] == CUT || !HAS_OTHER(BROKER, UNIT)) ->
        teller[UNIT] = 0
    }
    od
}

active proctype faults() {
    byte k;
    do
    :: atomic {  /* A unit crashes, is taken by another call, or yields to a neighbour's old claim. */
        select (k : 0 .. UNITS - 1);
        d_step { claim[k] = NONE; k = 0; take_stock() }
    }
    :: atomic {  /* A broker crashes. Its journal has the request, but no claims. */
        select (k : 0 .. BROKERS - 1);
        d_step { for (j : 0 .. UNITS - 1) { heard[AT(k, j)] = NONE }; k = 0 }
    }
    :: break
    od;
    atomic {  /* A process that stays dead is one whose links are all cut. */
        for (k : 0 .. BROKERS * UNITS - 1) {
            if
            :: link[k] = CUT
            :: link[k] = ONE_WAY; is_reachable = true
            :: link[k] = BOTH_WAYS; is_reachable = true;
#ifndef BROKEN_RETRY
               heard[k] = claim[k % UNITS]
#endif
            fi
        }
        d_step { is_stable = true; take_stock() }
    }
}

/* No request is left without a unit while one can be reached. So two never both stand down for good. */
ltl served { [] (is_stable -> <> [] (is_reachable -> going > 0)) }

/* Of units that can exchange packets with one broker, in the end only one goes, and it stays so. */
ltl single { [] (is_stable -> <> [] !has_double) }
