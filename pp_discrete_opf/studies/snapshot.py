"""One moment of a net, from its tables to verified setpoints. Every study loops around this."""

from __future__ import annotations

import copy
import logging
import math
from collections.abc import Collection
from dataclasses import replace

from pandapower import pandapowerNet

from pp_discrete_opf.cache import Cache
from pp_discrete_opf.clock import Clock, OutOfTimeError
from pp_discrete_opf.errors import InputError, warn
from pp_discrete_opf.grid import checks
from pp_discrete_opf.grid.curative import Curative
from pp_discrete_opf.grid.gens import committed
from pp_discrete_opf.grid.outages import named_outages
from pp_discrete_opf.grid.problem import Problem, State, read_problem
from pp_discrete_opf.grid.setpoints import cleaned
from pp_discrete_opf.grid.switches import Operation, Topology, read_operations
from pp_discrete_opf.grid.units import read_units
from pp_discrete_opf.methods.ranking import best_within_violations, run_ranked
from pp_discrete_opf.methods.scoring import Judge
from pp_discrete_opf.methods.strategy import Answer
from pp_discrete_opf.model.build import build
from pp_discrete_opf.model.names import add_names
from pp_discrete_opf.model.opf_model import OpfModel
from pp_discrete_opf.model.user_changes import read_extension
from pp_discrete_opf.options import Options
from pp_discrete_opf.plausibility.controllers import Cell
from pp_discrete_opf.plausibility.net import warn_of_doubtful_input
from pp_discrete_opf.powerflow.readings import Reading
from pp_discrete_opf.powerflow.runpp import Runpp
from pp_discrete_opf.powerflow.trial import TrialFlow
from pp_discrete_opf.powerflow.verification import Verified, present_flow
from pp_discrete_opf.results import failure as errors
from pp_discrete_opf.results.outcome import Outcome, Security
from pp_discrete_opf.results.security import Assessment
from pp_discrete_opf.solvers.nlp import interrupts_restored
from pp_discrete_opf.solvers.pyomo_solver import find_solver
from pp_discrete_opf.studies.commitment import Running, best_commitment
from pp_discrete_opf.studies.confirmation import Confirmation
from pp_discrete_opf.studies.outage_check import OutageCheck
from pp_discrete_opf.studies.security import Secured, SecureSearch
from pp_discrete_opf.studies.switching.curative import SwitchingOutageCheck, curative_operations
from pp_discrete_opf.studies.switching.study import SwitchingStudy
from pp_discrete_opf.studies.switching.wiring import Wiring
from pp_discrete_opf.tables.rows import read_rows

logger = logging.getLogger(__name__)


class Snapshot:
    """Works on a private copy of a net, and keeps what the next time step can use again."""

    def __init__(self, net: pandapowerNet, options: Options) -> None:
        checks.require_net(net)
        if options.solver is not None:
            find_solver(options.solver)
        self.options, self.runpp = options, Runpp(net, options)
        self.check_net()
        self.rows = read_rows(net)
        cases = options.nminus1_cases
        self.outages = None if cases is None else named_outages(net, cases)
        self.confirmation = Confirmation(self.runpp, options)
        self._cache = Cache(12)
        self._outage_checks, self._assessed, self._wirings = Cache(1), Cache(1), Cache(1)

    def check_net(self) -> None:
        checks.check_net(self.runpp.net)
        if self.runpp.arguments.get("voltage_depend_loads", True):
            checks.check_load_shares(self.runpp.net)

    def read(self) -> tuple[Problem, Verified | None]:
        """The problem that the private net poses now, and its power flow if that converges."""
        converged = self.runpp.run()
        problem = self.read_problem(None)
        if not converged:
            return problem, None
        return problem, present_flow(self.runpp, problem, self.options.flow_limit)

    def read_problem(self, same_grid: Problem | None) -> Problem:
        """From the last conversion. `same_grid` differs from the net in bus powers alone."""
        problem = read_problem(
            *(self.runpp.net, self.rows, self.options, self.runpp.arguments),
            as_units=[member for outage in self.outages or () for member in outage.members],
            q_controls=self.runpp.q_controls,
            same_grid=same_grid,
        )
        problem = replace(problem, cache=self._cache)
        if self.options.extend_model is None:
            return problem
        if self.operations() and self.options.max_switchings != 0:
            raise InputError(
                "extend_model cannot be kept while net.discrete_switch changes the topology that "
                "the model stands for. Pass max_switchings=0, or leave extend_model out."
            )
        running = committed(self.runpp.net, problem, range(len(problem.units)))
        extension = read_extension(self.options.extend_model, self.named_model(running), running)
        return replace(problem, extension=extension)

    def named_model(self, problem: Problem) -> OpfModel:
        """The Pyomo model with pandapower's names, for users."""
        net, model = self.runpp.net, build(problem)
        others = {(table, at) for table in ("load", "sgen", "storage") for at in net[table].index}
        others -= {unit.key for unit in problem.units}
        units = read_units(
            net, problem.network.node_of_bus, priced=others, runpp_arguments=self.runpp.arguments
        )
        add_names(model, problem, net, [unit for unit in units if unit.key in others])
        return model

    def warn_of_doubtful_input(
        self,
        net: pandapowerNet,
        problem: Problem,
        before: Verified | None,
        profiled: Collection[Cell] = (),
    ) -> None:
        """Once for each study. `net` has the user's controllers."""
        for name in ("max_switchings", "allow_new_loops", "keep_redundancy"):
            if getattr(self.options, name) and not self.operations():
                warn(f"{name} has no effect without switches. Call create_discrete_switches first.")
        solved = self.runpp.net if before else None
        warn_of_doubtful_input(
            net, problem, solved=solved, profiled=profiled, run_control=self.options.run_control
        )

    def outage_check(self, problem: Problem) -> OutageCheck:
        def make() -> OutageCheck:
            given, operations = (
                (self.runpp, problem, self.outages or [], self.options),
                self.operations(),
            )
            is_switched = curative_operations(operations) and self.options.max_switchings != 0
            check = SwitchingOutageCheck(*given, operations) if is_switched else OutageCheck(*given)
            check.allow_curative_actions(problem)
            return check

        return self._outage_checks.get(problem.network, make)

    def violations(self, problem: Problem, before: Verified) -> list[Reading]:
        """At the present setpoints, in the intact grid and after each outage."""
        of_outages = (
            [] if self.outages is None else self._present_outages(problem, before).violations()
        )
        return [*before.violations, *of_outages]

    def _present_outages(self, problem: Problem, before: Verified) -> Assessment:
        return self._assessed.get(
            problem, lambda: self.outage_check(problem).assess(problem, before.state)
        )

    def operations(self) -> tuple[Operation, ...]:
        """The switches and groups, with the states that they have in the private net now."""
        return read_operations(self.runpp.net, self.rows)

    def wiring(self, problem: Problem) -> Wiring:
        operations, network = self.operations(), problem.network
        key = (network, *(each.is_closed for each in operations))
        return self._wirings.get(key, lambda: Wiring(self.runpp.net, operations, network.base_mva))

    @interrupts_restored()
    def solve(
        self,
        problem: Problem,
        before: Verified | None,
        clock: Clock,
        start: State | None = None,
        *,
        topology: Topology | None = None,
        held: Collection[int] = (),
    ) -> Outcome:
        """The best verified setpoints. `start` is where the search begins, if not at `before`.

        `topology` pins the switches: of `operations()`, just these are made. Otherwise all but
        those in `held` are free. `Outcome.switching` has the choice.
        """
        if not (operations := self.operations()):
            return self._commit(problem, before, clock, start)
        study = SwitchingStudy(
            *(self.runpp, self.rows, self.options, operations, problem, before, start),
            wiring=lambda: self.wiring(problem),
            solve=lambda runpp, own, flow, first: self._on(runpp)._commit(own, flow, clock, first),
        )
        if topology is not None:
            found = study.pinned(topology)
        else:
            curative = Curative() if self.outages is None else self.outage_check(problem).curative
            found = study.best(held, self.outages or [], curative, clock)
        if found.security is None:
            return found
        present = None if before is None else self._present_outages(problem, before)
        return replace(found, security=replace(found.security, before=present))

    def without_outages(self) -> Snapshot:
        other = copy.copy(self)
        other.outages = None
        return other

    def _on(self, runpp: Runpp) -> Snapshot:
        """The same study of the net in another topology."""
        if runpp is self.runpp:
            return self
        other = copy.copy(self)
        other.runpp, other.confirmation = runpp, Confirmation(runpp, self.options)
        other._outage_checks, other._assessed = Cache(1), Cache(1)
        return other

    def _commit(
        self, problem: Problem, before: Verified | None, clock: Clock, start: State | None
    ) -> Outcome:
        """With the best set of running gens."""
        if not any(unit.may_stop for unit in problem.units):
            return self._solve(problem, before, clock, start)

        def with_running(running: Running) -> Outcome:
            own = committed(self.runpp.net, problem, running)
            if own is problem:
                return self._solve(problem, before, clock, start)
            first = start or (before.state if before else None)
            return replace(self._solve(own, None, clock, first), before=before)

        return best_commitment(problem, with_running)

    def _solve(
        self, problem: Problem, before: Verified | None, clock: Clock, start: State | None
    ) -> Outcome:
        """Search, secure the result against the outages, and verify it by `runpp`."""
        try:
            with clock.timed("search"):
                answer = self._search(problem, before, clock, start)
                secured = self._secure(problem, before, answer, clock)
        except OutOfTimeError:
            raise errors.out_of_time(self.options, clock.stage) from None
        with clock.timed("confirm"):
            if secured is None:
                return self.confirmation.judged(
                    self._outcome(problem, before, answer), _obstacle(answer)
                )
            outcome = self._outcome(problem, before, secured.answer)
            outcome = replace(outcome, security=self._security(outcome, secured, answer))
            if secured.ran_out_of_time:
                return self.confirmation.judged(replace(outcome, status="time_limit"), "time")
            obstacle = _obstacle(secured.answer, "steps" if secured.only_steps else "limits")
            return self.confirmation.judged(outcome, obstacle)

    def _search(
        self, problem: Problem, before: Verified | None, clock: Clock, start: State | None
    ) -> Answer | None:
        """For the intact grid; None if the present setpoints are the answer."""
        is_allowed = problem.present_is_allowed() and not self.runpp.has_conflicting_voltages
        if (
            before
            and not before.violations
            and problem.objective.prefers_present_state
            and is_allowed
            and not problem.extension.needs_a_solve
        ):
            logger.info("No limit is violated, so nothing needs to move.")
            return None
        if start is None:
            from_power_flow = before is not None and self.options.init != "flat"
            start = before.state if before and from_power_flow else problem.present_state(None)
        given = (self.options, clock, self._judge(problem))
        answer = run_ranked(problem, start, *given)
        is_written = answer.failure is not None and self.options.on_infeasible == "best_effort"
        if is_written and problem.objective.has_rules and self.outages is None:
            return best_within_violations(answer, problem.objective, *given)
        return answer

    def _judge(self, problem: Problem) -> Judge | None:
        """`runpp` for deflation's scores, unless its conversion may have other gens running."""
        if any(unit.may_stop for unit in problem.units):
            return None
        return TrialFlow(self.runpp, problem).voltages

    def _outcome(self, problem: Problem, before: Verified | None, answer: Answer | None) -> Outcome:
        if answer is not None:
            return self.confirmation.outcome(problem, before, answer)
        assert before is not None
        return Outcome("solved", problem, before, before, 0.0)

    def _secure(
        self, problem: Problem, before: Verified | None, intact: Answer | None, clock: Clock
    ) -> Secured | None:
        """None without outages, or if the intact grid's failure is all there is to report."""
        has_failed = intact is not None and intact.failure is not None
        if self.outages is None or (has_failed and self.options.on_infeasible == "raise"):
            return None
        judge = self._judge(problem)
        search = SecureSearch(problem, self.outage_check(problem), self.options, clock, judge)
        if intact is None:
            assert before is not None
            return search.run(None, before.state, self._present_outages(problem, before))
        point = intact.point
        if point is None:
            return None
        return search.run(intact, cleaned(problem, point.space.state(point.z)), None)

    def _security(self, outcome: Outcome, secured: Secured, intact: Answer | None) -> Security:
        problem, before, state = outcome.problem, outcome.before, outcome.after.state
        best = None if intact is None else intact.search.best
        return Security(
            self.outage_check(problem).confirm(problem, state, secured.assessment, secured.actions),
            0.0 if intact is None else math.nan if best is None else best.point.cost,
            None if before is None else self._present_outages(problem, before),
        )


def _obstacle(answer: Answer | None, otherwise: errors.Obstacle = "limits") -> errors.Obstacle:
    return answer.failure.obstacle if answer and answer.failure else otherwise
