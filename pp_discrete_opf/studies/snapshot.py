"""A `Study` reads a scenario of its net as a `Snapshot`, which `solve.py` solves."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Complexes
from pp_discrete_opf.cache import Cache
from pp_discrete_opf.clock import Clock
from pp_discrete_opf.errors import InputError, warn
from pp_discrete_opf.grid import checks
from pp_discrete_opf.grid.columns import numbers
from pp_discrete_opf.grid.problem import Problem, State, read_problem
from pp_discrete_opf.grid.switches import Operation, read_operations
from pp_discrete_opf.options import Options
from pp_discrete_opf.plausibility.controllers import Cell
from pp_discrete_opf.plausibility.net import warn_of_doubtful_grid, warn_of_doubtful_input
from pp_discrete_opf.powerflow.readings import Reading
from pp_discrete_opf.powerflow.runpp import Runpp, node_voltages
from pp_discrete_opf.powerflow.verification import Verified, present_flow
from pp_discrete_opf.resupply.plans import PRIORITY
from pp_discrete_opf.scenario.problems import on_conversion, start_from, with_switched_gens
from pp_discrete_opf.scenario.scenario import Scenario
from pp_discrete_opf.scenario.wiring import Wiring
from pp_discrete_opf.security.assessment import Assessment
from pp_discrete_opf.security.check import OutageCheck
from pp_discrete_opf.security.curative import read_curative
from pp_discrete_opf.security.outages import Outage, failing_buses, in_service, named_outages
from pp_discrete_opf.solvers.pyomo_solver import find_solver
from pp_discrete_opf.studies.extension import extended
from pp_discrete_opf.tables.rows import Row, read_rows
from pp_discrete_opf.tables.schema import SWITCH

AS_IT_IS = Scenario()


class Study:
    """A private copy of a net, and what one time step can use again of another.

    Attributes:
        grid: After `keep_grid`, the problem whose network all steps share.
    """

    def __init__(
        self,
        net: pandapowerNet,
        options: Options,
        *,
        rows: Sequence[Row] | None = None,
        needs_tables: bool = True,
    ) -> None:
        """Unless it `needs_tables`, `runpp` may confirm a step without its result tables."""
        checks.require_net(net)
        if options.solver is not None:
            find_solver(options.solver)
        self.options, self.runpp = options, Runpp(net, options)
        self._check(self.runpp.net)
        if options.resupply:
            numbers(net, "load", PRIORITY)  # refuses text before any work is done
        self.rows = read_rows(net) if rows is None else rows
        self.outages = (
            None if options.nminus1_cases is None else named_outages(net, options.nminus1_cases)
        )
        self.needs_tables = needs_tables or self.outages is not None
        self.grid: Problem | None = None
        self.circuits, self.wirings, self.checks = Cache(12), Cache(1), Cache(2)
        has_switching = read_operations(self.runpp.net, self.rows) and options.max_switchings != 0
        if options.extend_model is not None and has_switching:
            raise InputError(
                "extend_model cannot be kept while net.discrete_switch changes the topology that "
                "the model stands for. Pass max_switchings=0, or leave extend_model out."
            )

    def _check(self, net: pandapowerNet) -> None:
        checks.check_net(net)
        if self.runpp.arguments.get("voltage_depend_loads", True):
            checks.check_load_shares(net)

    def keep_grid(self, no_load: Scenario, first_step: Scenario) -> Complexes | None:
        """For steps that differ in bus powers alone, convert the net once, if `runpp` allows that.

        It gives the voltages at `no_load`, from which no step depends on which others are run.
        """
        runpp = self.runpp.on(no_load.net(self.runpp.net))
        if self.options.extend_model is not None or not runpp.keep_conversion():
            return None
        self.runpp = runpp.on(first_step.net(runpp.net), only_powers_differ=True)
        self.grid = self._problem(self.runpp, None)
        return node_voltages(runpp.net)

    def read(
        self, step: Scenario = AS_IT_IS, near_pu: Complexes | None = None, runs_flow: bool = True
    ) -> Snapshot:
        """`near_pu` are voltages of the kept grid, which stand in for the power flow if asked."""
        runpp = self.runpp.on(step.net(self.runpp.net), only_powers_differ=self.grid is not None)
        if near_pu is not None and not runs_flow:
            problem = self._problem(runpp, self.grid)
            start = problem.present_state(None if self.options.init == "flat" else near_pu)
            return Snapshot(self, runpp, problem, self.outages, before=None, start=start)
        if near_pu is not None and runpp.run(near_pu):
            converged, problem = True, self._problem(runpp, self.grid)
        else:
            if step is not AS_IT_IS:
                self._check(runpp.net)
            converged, problem = runpp.run(), self._problem(runpp, None)
        return Snapshot(
            self, runpp, problem, self.outages, present_flow(runpp, problem) if converged else None
        )

    def _problem(self, runpp: Runpp, same_grid: Problem | None) -> Problem:
        problem = read_problem(
            runpp.net,
            self.rows,
            self.options,
            runpp.arguments,
            as_units=[member for outage in self.outages or () for member in outage.members],
            q_controls=runpp.q_controls,
            same_grid=same_grid,
        )
        warn_of_doubtful_grid(runpp.net, problem)
        problem, extend_model = replace(problem, cache=self.circuits), self.options.extend_model
        return problem if extend_model is None else extended(runpp, problem, extend_model)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The net in one scenario: converted by `runpp`, and read as a problem."""

    study: Study
    runpp: Runpp
    problem: Problem
    outages: Sequence[Outage] | None
    before: Verified | None  # the present setpoints' power flow; None if it diverges or is not run
    start: State | None = None  # where the search begins, if not at `before`

    is_variant: bool = False  # one of the many that a loop over topologies or gens tries

    @cached_property
    def options(self) -> Options:
        return self.study.options.for_inner_loop() if self.is_variant else self.study.options

    def under(self, scenario: Scenario, near: State | None = None) -> Snapshot:
        """In another topology, or with other gens running. The problem stays as it was posed.

        If the present powers have no power flow there, the search starts `near` this state,
        which has its voltages by point.
        """
        if not (scenario.topology or scenario.switched_gens):
            return self
        runpp = self.runpp.on(scenario.net(self.runpp.net, self.operations))
        converged = runpp.run()
        problem = with_switched_gens(self.problem, self.runpp.net, scenario.switched_gens)
        problem = on_conversion(problem, runpp.net, self.study.rows)
        variant = replace(self, runpp=runpp, problem=problem, before=None, is_variant=True)
        if not converged and near is not None:
            start = start_from(problem, self.wiring.network, near)
            return replace(variant, start=replace(start, p_mw=near.p_mw, q_mvar=near.q_mvar))
        if not converged:
            start = start_from(problem, self.problem.network, self.known_state)
            return replace(variant, start=start)
        start_pu = None if self.options.init == "flat" else node_voltages(runpp.net)
        # A gen that starts or stops does not keep its present power.
        is_present = self.before is not None and not scenario.switched_gens
        before = present_flow(runpp, problem) if is_present else None
        return replace(variant, before=before, start=problem.present_state(start_pu))

    @property
    def known_state(self) -> State:
        known = self.before.state if self.before else self.start
        return known or self.problem.present_state(None)

    @cached_property
    def operations(self) -> tuple[Operation, ...]:
        """The switches and groups, with the states that they have here."""
        return read_operations(self.runpp.net, self.study.rows)

    @cached_property
    def switchable(self) -> tuple[Operation, ...]:
        """With those that are free only after a fault: for re-supply, by default every switch."""
        if self.operations or not self.options.resupply:
            return self.operations
        rows = [
            Row(SWITCH, at, "switch", at, "", None, None, 0.0, curative=True)
            for at in self.runpp.net.switch.index.tolist()
        ]
        has_table = len(self.runpp.net.get(SWITCH.table, ())) > 0
        return () if has_table else read_operations(self.runpp.net, rows)

    @property
    def wiring(self) -> Wiring:
        """With all switches."""
        net, network = self.runpp.net, self.problem.network
        buses = failing_buses(self.outages or ())
        return self.study.wirings.get(
            (network, *buses), lambda: Wiring(net, network, self.switchable, buses)
        )

    @property
    def outage_check(self) -> OutageCheck:
        return self._check_of(self.problem)

    def _check_of(self, problem: Problem) -> OutageCheck:
        def make() -> OutageCheck:
            net, resupply = self.runpp.net, self.options.resupply
            can_switch = self.options.max_switchings != 0 or resupply
            curative = read_curative(net, problem, self.switchable if can_switch else (), resupply)
            outages = in_service(net, self.outages or (), problem)
            wiring = (
                self.wiring
                if curative.operations
                else Wiring(net, problem.network, (), failing_buses(outages))
            )
            return OutageCheck(wiring, problem, outages, curative)

        curves = tuple(problem.units[at].saturation for at in problem.sources)
        return self.study.checks.get(
            (problem.network, problem.sources, len(problem.regulators), curves), make
        )

    def present_outages(self, clock: Clock) -> Assessment | None:
        """At the present setpoints, with each tap where it stands."""
        if self.outages is not None and self.before is not None and not self._assessed:
            standing = self.problem.as_it_stands()
            self._assessed.append(
                self._check_of(standing).assess(standing, self.before.state, clock)
            )
        return next(iter(self._assessed), None)

    @cached_property
    def _assessed(self) -> list[Assessment]:
        """Holds `present_outages` once they have been run."""
        return []

    @property
    def known_violations(self) -> list[Reading]:
        """At the present setpoints."""
        of_outages = [reading for found in self._assessed for reading in found.violations()]
        return [*(self.before.violations if self.before else ()), *of_outages]

    def warn_of_doubtful_input(self, net: pandapowerNet, profiled: Collection[Cell] = ()) -> None:
        """Once for each study. `net` has the user's controllers."""
        for name in ("max_switchings", "allow_new_loops", "keep_redundancy"):
            if getattr(self.options, name) and not self.switchable:
                warn(f"{name} has no effect without switches. Call create_discrete_switches first.")
        if self.options.confirm_outages == "all" and self.outages is None:
            warn("confirm_outages has no effect without outages. Pass nminus1_cases, too.")
        if self.options.resupply and not self.outage_check.free.operations:
            warn(
                "resupply has no switch to operate. Set 'curative' in net.discrete_switch; for "
                "open points that are lines out of service, add rows with table='line'."
            )
        solved = self.runpp.net if self.before else None
        warn_of_doubtful_input(
            net,
            self.problem,
            solved=solved,
            profiled=profiled,
            run_control=self.options.run_control,
        )
