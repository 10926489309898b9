import pytest

from ambuswarm.core.errors import InputError
from ambuswarm.records.run import CallRecord
from ambuswarm.study.planning.fleet_size import FleetTrial, Target, judge, smallest_fleet
from support.towns import call_at, line

TARGET = Target(0.9, 480)


@pytest.mark.parametrize("guess", [1, 7, 40, 99])
def test_the_search_finds_any_threshold_in_a_few_runs(guess):
    for enough in range(1, 43):

        def run(units, enough=enough):
            return FleetTrial(units, 0.9 if units >= enough else 0.89, None, None)

        search = smallest_fleet("any", run, TARGET, guess=guess, most=40)
        sizes = [trial.units for trial in search.trials]
        assert search.smallest == (enough if enough <= 40 else None)
        assert len(set(sizes)) == len(sizes) <= 12
        assert sizes[0] >= 1
        assert sizes[-1] <= 40


def test_a_trial_counts_the_chosen_priority_and_takes_an_unreached_call_as_late():
    graph = line(2)
    records = [
        CallRecord(call_at(graph, "in time", 0, received_s=100), arrived_s=580),
        CallRecord(call_at(graph, "late", 0), arrived_s=600),
        CallRecord(call_at(graph, "never reached", 0)),
        CallRecord(call_at(graph, "not urgent", 0, priority=3), arrived_s=0),
    ]
    assert judge(2, records, Target(0.9, 480, priority=1)) == FleetTrial(2, 1 / 3, None, 540)
    assert judge(2, records, TARGET).within_share == 0.5
    with pytest.raises(InputError, match="priority 2"):
        Target(0.9, 480, priority=2).check([entry.call for entry in records])


def test_late_calls_that_come_in_a_run_widen_the_margin():
    call = call_at(line(2), "c", 0)
    spread = [CallRecord(call, arrived_s=999 * (number % 11 == 0)) for number in range(200)]
    bunched = sorted(spread, key=lambda entry: entry.arrived_s)
    assert judge(1, bunched, TARGET).margin > 5 * judge(1, spread, TARGET).margin > 0
