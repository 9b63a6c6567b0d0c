"""What a result is compared with. Each reference chooses its own topology and running gens."""

from __future__ import annotations

import math
from dataclasses import replace

from pandapower.auxiliary import OPFNotConverged

from pp_discrete_opf.clock import Clock
from pp_discrete_opf.errors import NumericalError, TimeLimitError
from pp_discrete_opf.results.outcome import Outcome
from pp_discrete_opf.studies.confirmation import with_status
from pp_discrete_opf.studies.snapshot import Snapshot
from pp_discrete_opf.studies.solve import solve


def with_references(snapshot: Snapshot, outcome: Outcome, clock: Clock) -> Outcome:
    """Add the optima without outages and without the operator's rules."""
    problem, security = snapshot.problem, outcome.security
    has_scenarios = snapshot.operations or any(unit.may_stop for unit in problem.units)
    if security is not None and has_scenarios:
        intact_objective = _optimum(replace(snapshot, outages=None), clock)
        outcome = replace(outcome, security=replace(security, intact_objective=intact_objective))
    if problem.objective.has_rules and outcome.status == "solved":
        plain = replace(problem, objective=problem.objective.without_rules())
        least_mw = min(_optimum(replace(snapshot, problem=plain), clock), outcome.objective)
        outcome = replace(outcome, least_curtailment_mw=least_mw)
    return with_status(outcome, clock)


def _optimum(snapshot: Snapshot, clock: Clock) -> float:
    """NaN if there is none, or if its search ends early."""
    try:
        found = solve(snapshot, clock)
    except OPFNotConverged as error:
        clock.ran_out |= isinstance(error, TimeLimitError)
        if isinstance(error, NumericalError):
            clock.breakdown = f"An optimum to compare with is missing. {error}"
        return math.nan
    return found.objective if found.status == "solved" else math.nan
