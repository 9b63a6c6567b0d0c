"""The outages' part of one solve: secure the intact grid's answer, and have `runpp` confirm it."""

from __future__ import annotations

import math
from dataclasses import replace

from pp_discrete_opf.clock import Clock
from pp_discrete_opf.errors import listing, warn
from pp_discrete_opf.grid.setpoints import cleaned
from pp_discrete_opf.methods.scoring import Judge
from pp_discrete_opf.methods.strategy import Answer
from pp_discrete_opf.options import Options
from pp_discrete_opf.plausibility.grid_limits import warn_of_unlimited_overloads
from pp_discrete_opf.results.outcome import Outcome, Security
from pp_discrete_opf.resupply.plans import resupplied
from pp_discrete_opf.security.assessment import Assessment
from pp_discrete_opf.security.confirmation import OutageConfirmation, Scope
from pp_discrete_opf.security.search import Secured, SecureSearch
from pp_discrete_opf.security.tables import highest_loadings
from pp_discrete_opf.studies.confirmation import confirmed, out_of_time, with_status
from pp_discrete_opf.studies.snapshot import Snapshot


def secure(snapshot: Snapshot, intact: Answer | None, judge: Judge, clock: Clock) -> Secured | None:
    """None without outages, or if the intact grid's failure is all there is to report."""
    problem, raises = snapshot.problem, snapshot.options.on_infeasible == "raise"
    if snapshot.outages is None or (
        intact and (intact.point is None or (intact.failure and raises))
    ):
        return None
    search = SecureSearch(
        problem, snapshot.outage_check, snapshot.options.for_inner_loop(), clock, judge
    )
    if intact is None or (point := intact.point) is None:
        secured = search.run(None, snapshot.known_state, snapshot.present_outages(clock))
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
        # runpp refused the best one. This is part of the confirmation, which no limit ends.
        found = check.assess(snapshot.problem, outcome.after.state, Clock())
    confirmation = OutageConfirmation(snapshot.runpp, snapshot.problem, check, outcome.after)
    best = None if intact is None else intact.search.best
    scope: Scope = snapshot.options.confirm_outages
    if scope == "critical" and clock.is_up:
        scope = "near"  # an unfinished search may leave every outage far beyond a limit
    after = None
    if secured.unsecurable and scope != "all":
        after = confirmation.confirm(found, "sample", secured.actions, secured.unsecurable)
    # The error names no other outage, unless runpp has cleared these.
    if after is None or not any(
        reading.outage in secured.unsecurable for reading in after.violations()
    ):
        after = confirmation.confirm(found, scope, secured.actions)
    security = Security(
        after=after,
        lost_supply=check.cut_off.lost_supply(outcome.after.tables),
        intact_objective=0.0 if intact is None else math.nan if best is None else best.point.cost,
        confirmation=confirmation,
        unsecurable=secured.unsecurable,
    )
    return replace(outcome, security=security)


def with_resupply(outcome: Outcome, options: Options, clock: Clock) -> Outcome:
    """It follows the setpoints, and never changes them."""
    security = outcome.security
    if security is None or not options.resupply:
        return outcome
    with clock.timed("search"):
        found = resupplied(security.after, security.confirmation, options, clock)
    return with_status(replace(outcome, security=replace(security, after=found)), clock)


def warn_of_outages(snapshot: Snapshot, found: Assessment) -> None:
    """Where "secure" says less than the user may think."""
    net, check = snapshot.runpp.net, snapshot.outage_check
    warn_of_unlimited_overloads(net, highest_loadings(found), " after an outage")
    if labels := check.with_a_dead_dcline_end:
        warn(
            f"Supply is lost at one end of a dcline after the outage of {listing(labels)}, but as "
            "in runpp the other end keeps its power. To lose the dcline too, put both in a group."
        )
    crossing = (
        sorted(check.wiring.out_of_phase.intersection(check.free.operations))
        if snapshot.options.resupply
        else []
    )
    if rows := [check.wiring.operations[at].rows[0] for at in crossing]:
        warn(
            f"{listing(f'{row.element_table} {row.element}' for row in rows)}: no re-supply uses "
            "this, since the phases on its two sides differ. Check the transformers' shifts."
        )
    if not snapshot.options.resupply and (labels := check.within_reach_of_ties):
        warn(
            f"After the outage of {listing(labels)}, curative switches could supply the lost "
            "load again, but here they only relieve limits. Pass resupply=True to plan that."
        )
