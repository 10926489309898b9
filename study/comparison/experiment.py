"""Running a whole comparison."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice, product
from pathlib import Path

from ...core.errors import InputError
from ...scenario.basis import baseline_check
from ...scenario.city import City
from ...scenario.demand.scaling import unscaled
from ...scenario.inputs.places import distinct_names
from ..policies.base import Policy
from ..policies.registry import CURRENT, POLICIES, SWARM
from ..pool.pool import Pool, pool_or
from ..simulation.central import OnProgress
from ..simulation.faults import Faults
from .design import Candidate, Design, NetworkPoint, SweepPoint, Trial, with_posts_at_stations
from .districts import Districts, read_districts
from .model_range import references, shared_models
from .precision import Precision
from .result import Comparison
from .trials import TrialResult, TrialRunner

DEFAULT_BASELINE = "nearest"
DEFAULT_CALLS = 1000
_PIECES_OF_A_WEEK = (1, 2, 5, 10)
_SHORTEST_STRETCH = 20  # calls

Outcomes = dict[Trial, TrialResult]


def compare(
    city: City | Sequence[City] | Mapping[str, City],
    *,
    policies: Sequence[str | Policy] | None = None,
    baseline: str | Policy = DEFAULT_BASELINE,
    replications: int = 10,
    calls: int | None = None,
    warm_up_calls: int = 100,
    seed: int = 0,
    loads: Sequence[float] = (1.0,),
    units: Sequence[int] = (),
    faults: Faults | None = None,
    losses: Sequence[float] = (),
    delays_ms: Sequence[float] = (),
    brokers: int = 1,
    stations_only: bool = False,
    recorded: bool = False,
    districts: Districts | str | Path | None = None,
    margin_s: float | None = None,
    margin_percent: float | None = None,
    max_replications: int = 200,
    alternatives: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    pool: Pool | None = None,
    on_progress: OnProgress | None = None,
) -> Comparison:
    """Run every policy on the same calls, `replications` times, at each load and fleet size.

    With one city, the report is about the first of `policies` (by default the swarm, then all
    built-in ones), against `baseline`. With several, it is about each against the first, under
    `policies` (by default `current`). With `recorded`, the replications are stretches of the call
    file. With a margin, replications are added until the main intervals are that narrow.
    The swarm has so many `brokers`, and meets the `faults`, with each of `losses` and `delays_ms`
    in the place of their own. A central policy has no network, and meets none of them.
    In a calibrated city `current` always runs, and with `alternatives` the main question is also
    asked of the other models that fit its log. If drawn calls miss its validated mean, and no
    `calls`, sweep or margin is asked for, the recorded calls are used instead.
    The results do not depend on `workers`, or on using the Dask cluster at `scheduler`.
    """
    cities = _named(city)
    first, is_what_if = next(iter(cities.values())), len(cities) > 1
    pieces, is_plain = 1, calls is None and not recorded and not units and list(loads) == [1]
    if calls is None and recorded:
        calls = max(_stretch(first, warm_up_calls, replications), 1)
    elif calls is None:
        calls = DEFAULT_CALLS
        if is_what_if or first.fit:  # a fit was validated on every day of its roster's week
            calls, pieces = _whole_weeks(first, replications)
    precision = Precision(margin_s, margin_percent, max_replications)
    if precision.is_asked and recorded:
        raise InputError("A margin needs generated calls: a call file cannot give more of them.")
    candidates, baseline_name = _candidates(policies, baseline, is_what_if=is_what_if)
    if first.fit and not is_what_if:  # no gain is stated without that over today's practice
        candidates.setdefault(CURRENT, Candidate.of(CURRENT))
    faults = faults or Faults()
    networks = list(product(_levels(losses, faults.loss), _levels(delays_ms, faults.delay_ms)))
    has_network = bool(len(losses) or len(delays_ms) or faults.loss or faults.delay_ms)
    designs: list[Design] = []
    for name, each in cities.items():
        design = Design(
            city=with_posts_at_stations(each) if stations_only else each,
            candidates=candidates,
            baseline=baseline_name,
            cases=tuple(
                NetworkPoint(load, size, *network) if has_network else SweepPoint(load, size)
                for size in sorted(set(units or [len(each.fleet)]))
                for load in sorted(set(map(float, loads)))
                for network in networks
            ),
            replications=replications,
            calls=calls,
            warm_up_calls=warm_up_calls,
            seed=seed,
            recorded=recorded,
            name=name,
            base=designs[0] if designs else None,
            pieces=pieces,
            faults=faults,
            brokers=brokers,
        )
        designs.append(design)
    if (design.has_faults or brokers != 1) and not design.swarms:
        raise InputError(
            "Faults and brokers apply only to the swarm, since a central policy has no network or "
            "processes to fail. Add swarm to the policies."
        )
    if isinstance(districts, str | Path):
        districts = read_districts(districts)
    if districts:
        districts.check_on(first.region.graph)

    with pool_or(pool, workers, scheduler) as pool:
        may_record = is_plain and not precision.is_asked and _can_be_recorded(designs)
        choices = [designs, _as_recorded(designs)] if may_record else [designs]
        designs, outcomes = _with_validated_baseline(choices, pool, on_progress)
        runner = TrialRunner(designs)
        while True:
            _run_missing(pool, runner, designs, outcomes, on_progress)
            ordered = [
                {trial: found[trial] for trial in design.trials}
                for design, found in zip(designs, outcomes, strict=True)
            ]
            variants = tuple(zip(designs[1:], ordered[1:], strict=True))
            result = Comparison(designs[0], ordered[0], variants, districts, precision)
            wanted = precision.replications_wanted(result.questions)
            if wanted <= designs[0].replications:
                break
            designs = [replace(design, replications=wanted) for design in designs]
        return _with_alternatives(result, designs, pool, on_progress) if alternatives else result


def _stretch(city: City, warm_up_calls: int, replications: int) -> int:
    """How many of the call file's calls each replication counts."""
    return (len(city.calls) - warm_up_calls) // max(replications, 1)


def _can_be_recorded(designs: Sequence[Design]) -> bool:
    """Whether the call file can serve. It would not show a change to how calls are drawn."""
    first = designs[0]
    fit = first.city.fit
    if not fit or fit.changed or any(it.city.call_seed is not None for it in designs):
        return False
    usual, *others = (unscaled(it.city.source).draw(count=DEFAULT_CALLS, seed=0) for it in designs)
    has_calls = _stretch(first.city, first.warm_up_calls, first.replications) >= _SHORTEST_STRETCH
    return has_calls and CURRENT in first.candidates and all(it == usual for it in others)


def _with_validated_baseline(
    choices: Sequence[list[Design]], pool: Pool, on_progress: OnProgress | None
) -> tuple[list[Design], list[Outcomes]]:
    """The first choice in which `current` has the validated mean, or else the first of all.

    It comes with the runs that this took.
    """
    found = [(designs, [Outcomes() for _ in designs]) for designs in choices]
    for designs, outcomes in found if len(found) > 1 else ():
        today = replace(designs[0], candidates={CURRENT: Candidate.of(CURRENT)}, baseline=CURRENT)
        _run_missing(pool, TrialRunner([today]), [today], outcomes, on_progress)
        means_s = [s for it in outcomes[0].values() if (s := it.summary["mean_response_s"])]
        check = baseline_check(today.city, sum(means_s) / max(len(means_s), 1))
        if check is None or check[1]:
            return designs, outcomes
    return found[0]


def _as_recorded(designs: Sequence[Design]) -> list[Design]:
    """The designs on the call file, with a short warm-up so that nearly all its calls count."""
    first = designs[0]
    warm_up = min(first.warm_up_calls, len(first.city.calls) // 50)
    calls = _stretch(first.city, warm_up, first.replications)
    base = replace(first, recorded=True, calls=calls, warm_up_calls=warm_up, pieces=1)
    return [
        base,
        *(
            replace(base, city=it.city, cases=it.cases, name=it.name, base=base)
            for it in designs[1:]
        ),
    ]


def _with_alternatives(
    result: Comparison, designs: Sequence[Design], pool: Pool, on_progress: OnProgress | None
) -> Comparison:
    """Ask the main question of each alternative model too, in half the replications."""
    main, asked = result.at(), [result.at(), *result.questions][-len(designs) :]
    names = [main.subject, *references(main)]
    replications = min(main.design.replications, max(main.design.replications // 2, 3))
    if (whole_weeks := replications - replications % main.design.pieces) >= 3:
        replications = whole_weeks
    groups: dict[str, list[Design]] = {}
    for model, cities in shared_models({design.name: design.city for design in designs}).items():
        own = groups[model] = []
        for design, figures in zip(designs, asked, strict=True):
            design = replace(
                design,
                city=cities[design.name],
                candidates={name: design.candidates[name] for name in names},
                baseline=main.subject if main.base else design.baseline,
                cases=(figures.case,),
                replications=replications,
                base=own[0] if own else None,
            )
            own.append(design)
    every = [design for group in groups.values() for design in group]
    outcomes = [Outcomes() for _ in every]
    _run_missing(pool, TrialRunner(every), every, outcomes, on_progress)
    runs = iter(zip(every, outcomes, strict=True))
    others = {
        model: Comparison(*next(runs), tuple(islice(runs, len(designs) - 1))) for model in groups
    }
    return replace(result, alternatives=others)


def _run_missing(
    pool: Pool,
    runner: TrialRunner,
    designs: Sequence[Design],
    outcomes: Sequence[Outcomes],
    on_progress: OnProgress | None,
) -> None:
    runs = {
        (number, trial): (number, design.run_for(trial))
        for number, design in enumerate(designs)
        for trial in design.trials
    }
    missing = {key: run for key, run in runs.items() if key[1] not in outcomes[key[0]]}
    tasks = list(dict.fromkeys(missing.values()))
    before = len(set(runs.values())) - len(tasks)

    def advance(done: int, total: int) -> None:
        if on_progress:
            on_progress(before + done, before + total)

    results = pool.map(runner, tasks, TrialResult, on_progress=advance, depends_on=runner.inputs)
    by_task = dict(zip(tasks, results, strict=True))
    for (number, trial), task in missing.items():
        outcomes[number][trial] = by_task[task]


def _levels(swept: Sequence[float], otherwise: float) -> list[float]:
    return sorted(set(map(float, swept))) or [float(otherwise)]


def _named(cities: City | Sequence[City] | Mapping[str, City]) -> Mapping[str, City]:
    if isinstance(cities, City):
        cities = [cities]
    if not cities:
        raise InputError("Give at least one scenario to compare.")
    if isinstance(cities, Mapping):
        return cities
    names = distinct_names(city.region.config.name for city in cities)
    return dict(zip(names, cities, strict=True))


def _whole_weeks(city: City, replications: int) -> tuple[int, int]:
    """The calls of a run, about the usual number, and how many runs together make whole weeks.

    So a change to some hours or days of the week counts for what it is worth.
    """
    weekly = 7 * city.source.calls_per_day
    allowed = [pieces for pieces in _PIECES_OF_A_WEEK if replications % pieces == 0]
    pieces = min(allowed, key=lambda pieces: abs(math.log(weekly / pieces / DEFAULT_CALLS)))
    return max(round(weekly * max(round(DEFAULT_CALLS / weekly), 1) / pieces), 1), pieces


def _candidates(
    policies: Sequence[str | Policy] | None,
    baseline: str | Policy,
    *,
    is_what_if: bool,
) -> tuple[dict[str, Candidate], str]:
    """The baseline takes part whether or not it is listed, but scenarios need no second policy."""
    default = [CURRENT] if is_what_if else [SWARM, *POLICIES]
    listed = [policies] if isinstance(policies, str) else list(policies or default)
    if is_what_if and baseline == DEFAULT_BASELINE and baseline not in listed:
        baseline = CURRENT if CURRENT in listed else listed[-1]
    base = Candidate.of(baseline)
    candidates: dict[str, Candidate] = {}
    for policy in [*listed, baseline]:
        candidate = base if policy == baseline else Candidate.of(policy)
        if candidates.setdefault(candidate.name, candidate) != candidate:
            raise InputError(f"Two different policies are named {candidate.name}. Rename one.")
    if len(candidates) < 2 and not is_what_if:
        raise InputError(
            f"Name a policy to compare with the baseline, {base.name}, or a second scenario."
        )
    return candidates, base.name
