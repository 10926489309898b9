"""Names of release 0.2.0 that have since changed."""

from pathlib import Path

import ambuswarm
from ambuswarm.broker.run_folder import read_run
from ambuswarm.core.calls import Care, SimulatedOutcome
from ambuswarm.core.costs import Readiness
from ambuswarm.core.region import Briefing
from ambuswarm.core.rules import Footing, StartState
from ambuswarm.records import folder


def test_old_imports():
    assert (Care, Footing) == (SimulatedOutcome, StartState)
    assert read_run is ambuswarm.broker.run_folder.read_run is folder.read_run


def test_old_attributes():
    run = read_run(Path(__file__).parents[1] / "formats" / "run-v1")
    assert isinstance(run.briefing, Briefing)
    assert run.briefing is run.region.briefing is run.region.config
    assert run.region.marks is run.region.search_targets
    assert Readiness(0, 0.0, StartState.PARKED).footing is StartState.PARKED
