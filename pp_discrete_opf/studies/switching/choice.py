"""A snapshot with switches: its best topology, solved in full."""

from __future__ import annotations

import functools
import math
from dataclasses import replace

from pandapower.auxiliary import OPFNotConverged

from pp_discrete_opf.clock import Clock
from pp_discrete_opf.errors import InfeasibleError, TimeLimitError, listing, warn
from pp_discrete_opf.grid.problem import State
from pp_discrete_opf.grid.switches import PRESENT, Topology, switch_setpoints
from pp_discrete_opf.methods.search import SAME_MERIT
from pp_discrete_opf.results.outcome import Outcome
from pp_discrete_opf.results.switching import Switching
from pp_discrete_opf.scenario.scenario import Scenario
from pp_discrete_opf.scenario.wiring import Wiring
from pp_discrete_opf.security.limits import Stage
from pp_discrete_opf.security.outages import in_service
from pp_discrete_opf.security.states import GridState
from pp_discrete_opf.studies.commitment import Solve
from pp_discrete_opf.studies.snapshot import Snapshot
from pp_discrete_opf.studies.switching.search import TopologySearch
from pp_discrete_opf.topology.rules import Rules


def best_topology(snapshot: Snapshot, solve: Solve, clock: Clock, may_switch: bool) -> Outcome:
    """Never worse than without switching. `solve` chooses all else in one topology."""
    if not snapshot.operations:
        return solve(snapshot)
    solve_topology = functools.partial(_solved_in, snapshot=snapshot, solve=solve)
    has_choice = may_switch and snapshot.options.max_switchings != 0
    present: Outcome | OPFNotConverged
    try:
        found = present = solve_topology(PRESENT)
    except OPFNotConverged as error:
        if isinstance(error, TimeLimitError) or not has_choice:
            raise
        present = error
    if has_choice and not (isinstance(present, Outcome) and (clock.ran_out or _is_final(present))):
        with clock.timed("search"):
            _warn_if_out_of_phase(snapshot.wiring)
            found = TopologySearch(
                snapshot, solve_topology, _monitored(snapshot, present), clock
            ).run(present)
    assert found.switching is not None
    objective = (
        present.objective if isinstance(present, Outcome) and not present.violations else math.nan
    )
    return replace(found, switching=replace(found.switching, unswitched_objective=objective))


def _solved_in(
    topology: Topology, near: State | None = None, *, snapshot: Snapshot, solve: Solve
) -> Outcome:
    """With the cost of the operations. `near` has its voltages by point."""
    found = solve(snapshot.under(Scenario(topology=topology), near))
    order = Rules(snapshot.wiring, snapshot.options).in_order(topology) if topology else ()
    switching = Switching(snapshot.operations, order)
    found = found.reached_by(switch_setpoints(snapshot.operations, topology))
    return replace(found, objective=found.objective + switching.cost, switching=switching)


def _warn_if_out_of_phase(wiring: Wiring) -> None:
    rows = [wiring.operations[at].rows[0] for at in sorted(wiring.out_of_phase)]
    if rows:
        warn(
            f"{listing(f'{row.element_table} {row.element}' for row in rows)}: closing this would "
            "join voltages whose phases differ, so it stays open. Check 'shift_degree' of the "
            "transformers, or drop its row from net.discrete_switch."
        )


def _is_final(present: Outcome) -> bool:
    problem = present.problem
    is_zero = present.minimised <= SAME_MERIT * problem.objective_scale
    return is_zero and not present.violations and problem.objective.prefers_present_state


def _monitored(snapshot: Snapshot, present: Outcome | OPFNotConverged) -> list[GridState]:
    """The states after outages that relaxations must keep, which know no curative switching."""
    if snapshot.outages is None:
        return []
    outages = in_service(snapshot.wiring.net, snapshot.outages, snapshot.problem)
    curative = snapshot.outage_check.curative
    lasting = {outage.label for outage in outages}
    if curative.operations and isinstance(present, Outcome) and present.security is not None:
        found = present.security.after
        lasting -= {
            found.outages[at].label for at, action in found.actions.items() if action.switches
        }
    elif curative.operations:
        named = present.violations.get("outage", ()) if isinstance(present, InfeasibleError) else ()
        lasting &= set(named)
    stages: tuple[Stage, ...] = ("temporary", "nminus1") if curative else ("nminus1",)
    return [
        GridState(outage, stage)
        for stage in stages
        for outage in outages
        if stage == "temporary" or outage.label in lasting
    ]
