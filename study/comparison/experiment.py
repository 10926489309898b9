"""Running a whole comparison."""

from __future__ import annotations

from collections.abc import Sequence

from ...core.errors import InputError
from ...scenario.city import City
from ..planning import place_fleet
from ..policies.base import Policy
from ..policies.registry import POLICIES, SWARM
from ..pool.pool import Pool, pool_or
from ..simulation.central import OnProgress
from .design import Candidate, Design, SweepPoint, with_posts_at_stations
from .result import Comparison
from .trials import TrialResult, TrialRunner

DEFAULT_CALLS = 1000


def compare(
    city: City,
    *,
    policies: Sequence[str | Policy] | None = None,
    baseline: str | Policy = "nearest",
    replications: int = 10,
    calls: int | None = None,
    warm_up_calls: int = 100,
    seed: int = 0,
    loads: Sequence[float] = (1.0,),
    units: Sequence[int] = (),
    stations_only: bool = False,
    recorded: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    pool: Pool | None = None,
    on_progress: OnProgress | None = None,
) -> Comparison:
    """Run every policy on the same calls, `replications` times, at each load and fleet size.

    The report is about the first of `policies` (by default the swarm, then all built-in ones),
    against `baseline`. With `recorded`, the replications are stretches of the scenario's call file.
    The results do not depend on `workers`, or on using the Dask cluster at `scheduler`.
    """
    if calls is None:
        share = (len(city.calls) - warm_up_calls) // max(replications, 1)
        calls = max(share, 1) if recorded else DEFAULT_CALLS
    base = Candidate.of(baseline)
    listed = [policies] if isinstance(policies, str) else policies or [SWARM, *POLICIES]
    design = Design(
        city=with_posts_at_stations(city) if stations_only else city,
        candidates=_candidates(
            [base if policy == baseline else Candidate.of(policy) for policy in listed], base
        ),
        baseline=base.name,
        cases=tuple(
            SweepPoint(float(load), size)
            for size in sorted(set(units or [len(city.fleet)]))
            for load in sorted(set(loads))
        ),
        replications=replications,
        calls=calls,
        warm_up_calls=warm_up_calls,
        seed=seed,
        recorded=recorded,
    )
    fleets = {
        size: city.fleet if size == len(city.fleet) else place_fleet(city.region, size)
        for size in {case.units for case in design.cases}
    }
    trials = design.trials
    with pool_or(pool, workers, scheduler) as pool:
        outcomes = pool.map(
            TrialRunner(design, fleets), trials, TrialResult, on_progress=on_progress
        )
    return Comparison(design, dict(zip(trials, outcomes, strict=True)))


def _candidates(listed: list[Candidate], baseline: Candidate) -> dict[str, Candidate]:
    """The baseline takes part whether or not it is listed."""
    candidates: dict[str, Candidate] = {}
    for candidate in [*listed, baseline]:
        if candidates.setdefault(candidate.name, candidate) != candidate:
            raise InputError(f"Two different policies are named {candidate.name}. Rename one.")
    if len(candidates) < 2:
        raise InputError(f"Name a policy to compare with the baseline, {baseline.name}.")
    return candidates
