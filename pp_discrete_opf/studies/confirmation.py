"""From a search's answer to an outcome that `runpp` has verified, or to an error."""

from __future__ import annotations

from dataclasses import replace

from pp_discrete_opf.errors import listing, warn
from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.grid.setpoints import cleaned
from pp_discrete_opf.methods.strategy import Answer, Failure
from pp_discrete_opf.options import Options
from pp_discrete_opf.powerflow.runpp import Runpp
from pp_discrete_opf.powerflow.verification import Verified, needed_options, verify, verify_voltages
from pp_discrete_opf.reduced.space import Point
from pp_discrete_opf.results import failure as errors
from pp_discrete_opf.results.outcome import Outcome
from pp_discrete_opf.results.violations import violation_table


class Confirmation:
    def __init__(self, runpp: Runpp, options: Options) -> None:
        self._runpp, self._options = runpp, options
        self.starts_warm = False  # whether runpp starts from the solution's own voltages
        self.needs_tables = True  # whether anyone reads the result tables

    def outcome(self, problem: Problem, before: Verified | None, answer: Answer) -> Outcome:
        """The best solution that `runpp` confirms, or else the least-violating setpoints."""
        if answer.failure is not None:
            return self._least_violating(problem, before, answer, answer.failure)
        rejected = None
        for solution in reversed(answer.search.solutions):
            after = self._verify(problem, solution.point)
            if after is not None and not after.violations:
                cost, point = _cost(solution.point, after), solution.point
                return Outcome(answer.status, problem, before, after, cost, answer.search, point)
            rejected = rejected or after
        table = rejected and violation_table(self._runpp.net, rejected.violations)
        raise errors.not_confirmed(table, self._options)

    def judged(self, outcome: Outcome, obstacle: errors.Obstacle) -> Outcome:
        """With violations it is an error, or a best effort."""
        if not outcome.violations:
            return outcome
        violations = violation_table(self._runpp.net, outcome.violations, outcome.has_outages)
        error = errors.infeasible(
            obstacle, violations, self._options, bool(outcome.problem.devices)
        )
        if self._options.on_infeasible == "raise":
            raise error
        return replace(outcome, status="best_effort", message=str(error), point=None)

    def _least_violating(
        self, problem: Problem, before: Verified | None, answer: Answer, failure: Failure
    ) -> Outcome:
        point = failure.least_violating
        if failure.obstacle == "power_flow":
            raise errors.no_power_flow(violation_table(self._runpp.net, []))
        if point is None:
            raise errors.solver_broke_down(failure.solver_status, self._options)
        after = self._verify(problem, point, in_full=True)
        if after is None:
            raise errors.not_confirmed(None, self._options)
        return Outcome("solved", problem, before, after, _cost(point, after), answer.search)

    def _verify(self, problem: Problem, point: Point, in_full: bool = False) -> Verified | None:
        space = point.space
        state = cleaned(problem, space.state(point.z))
        if not (in_full or self.needs_tables or space.problem.is_elastic):
            after = verify_voltages(self._runpp, problem, state)
            if after is not None and space.at_voltages(point.z, after.state.voltage_pu).is_feasible:
                return after
        return verify(self._runpp, problem, state, self._options.flow_limit, self.starts_warm)

    def warn_if_not_reproducible(self, outcome: Outcome) -> None:
        """Say what a plain `runpp` of the setpoints would do otherwise than reported."""
        needed = needed_options(self._runpp, outcome.problem, outcome.after)
        if needed:
            arguments = ", ".join(f"{name}={value!r}" for name, value in needed.items())
            warn(
                f"A plain pp.runpp(net) does not arrive at this result. It needs {arguments}; "
                f"store that with pp.set_user_pf_options(net, {arguments})."
            )
        if outcome.after.reshared:
            warn(
                f"{listing(outcome.after.reshared)}: these sources share a bus, and the results "
                "hold their optimised shares. runpp has no setpoint for that, and will split the "
                "same total by its own rule. To avoid it, merge them or give each its own bus."
            )


def _cost(point: Point, after: Verified) -> float:
    """The objective at `runpp`'s voltages and powers."""
    if len(point.space.circuit.imbalances):
        return point.space.at_voltages(point.z, after.state.voltage_pu).cost
    z = point.space.circuit.point(after.state)
    point.space.controls.interpolate_selectors(z)
    return point.space.point(z).cost
