"""The outages' part of one solve: secure the intact grid's answer, and have `runpp` confirm it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pp_discrete_opf.clock import Clock
from pp_discrete_opf.errors import listing, warn
from pp_discrete_opf.grid.setpoints import cleaned
from pp_discrete_opf.methods.scoring import Judge
from pp_discrete_opf.methods.strategy import Answer
from pp_discrete_opf.plausibility.grid_limits import warn_of_unlimited_overloads
from pp_discrete_opf.results.outcome import Outcome, Security
from pp_discrete_opf.security.assessment import Assessment
from pp_discrete_opf.security.confirmation import OutageConfirmation, Scope
from pp_discrete_opf.security.search import Secured, SecureSearch
from pp_discrete_opf.security.tables import highest_loadings
from pp_discrete_opf.studies.confirmation import confirmed, out_of_time
from pp_discrete_opf.studies.snapshot import Snapshot


def secure(snapshot: Snapshot, intact: Answer | None, judge: Judge, clock: Clock) -> Secured | None:
    """None without outages, or if the intact grid's failure is all there is to report."""
    problem, raises = snapshot.problem, snapshot.options.on_infeasible == "raise"
    if snapshot.outages is None or (
        intact and (intact.point is None or (intact.failure and raises))
    ):
        return None
    search = SecureSearch(problem, snapshot.outage_check, snapshot.options, clock, judge)
    if intact is None or (point := intact.point) is None:
        secured = search.run(None, snapshot.known_state, snapshot.present_outages)
    else:
        secured = search.run(intact, cleaned(problem, point.space.state(point.z)), None)
    if clock.ran_out and raises and (violations := secured.open_violations()):
        raise out_of_time(snapshot, clock, violations)
    return secured


def confirmed_with_outages(
    snapshot: Snapshot, intact: Answer | None, secured: Secured, clock: Clock
) -> Outcome:
    outcome, check = confirmed(snapshot, secured.answer), snapshot.outage_check
    found = secured.assessment
    if outcome.point is not None and secured.answer and outcome.point is not secured.answer.point:
        found = check.assess(snapshot.problem, outcome.after.state)  # runpp refused the best one
    confirmation = OutageConfirmation(snapshot.runpp, snapshot.problem, check, outcome.after)
    best = None if intact is None else intact.search.best
    scope: Scope = snapshot.options.confirm_outages
    if scope == "critical" and clock.is_up:
        scope = "near"  # an unfinished search may leave every outage far beyond a limit
    security = Security(
        after=confirmation.confirm(found, scope, secured.actions),
        lost_supply=check.cut_off.lost_supply(outcome.after.tables),
        intact_objective=0.0 if intact is None else math.nan if best is None else best.point.cost,
    )
    return replace(outcome, security=security)


def warn_of_outages(snapshot: Snapshot, found: Assessment) -> None:
    """Where "secure" says less than the user may think."""
    warn_of_unlimited_overloads(snapshot.runpp.net, highest_loadings(found), " after an outage")
    check = snapshot.outage_check
    if check.curative.operations:
        wiring, ties = (
            check.wiring,
            [at for at in check.curative.operations if not any(snapshot.operations[at].is_closed)],
        )
        fed = [
            wiring.layouts([outage.scenario(), outage.scenario(frozenset(ties))]).nodes[
                :, wiring.has_load
            ]
            >= 0
            for outage in check.outages
        ]
        restorable = [
            outage.label
            for outage, (now, closed) in zip(check.outages, fed, strict=True)
            if np.any(closed & ~now)
        ]
        if restorable:
            warn(
                f"After the outage of {listing(restorable)}, curative switches could supply the "
                "lost load again, but they only relieve limits. Whether the grid can carry that "
                "load is not checked."
            )
