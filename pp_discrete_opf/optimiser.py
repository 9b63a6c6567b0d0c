"""The steps from a net to confirmed setpoints."""

from __future__ import annotations

import logging
from collections.abc import Callable

from pandapower import pandapowerNet
from pyomo.common.gc_manager import PauseGC

from pp_discrete_opf.attempt import Attempt
from pp_discrete_opf.grid import checks
from pp_discrete_opf.grid.power_flow import PowerFlow
from pp_discrete_opf.grid.problem import Problem, State, read_problem
from pp_discrete_opf.model.build import build, load_data, structure_key
from pp_discrete_opf.options import Options
from pp_discrete_opf.results.confirm import Replay, present_replay
from pp_discrete_opf.results.outcome import Outcome
from pp_discrete_opf.solvers.compiled import CompiledModel
from pp_discrete_opf.solvers.nlp import find_solver, interrupts_restored
from pp_discrete_opf.solvers.relaxation import Clock
from pp_discrete_opf.tables.rows import read_rows

logger = logging.getLogger(__name__)


class Optimiser:
    """Works on a private copy of a net, and keeps the compiled model for the next time step."""

    def __init__(self, net: pandapowerNet, options: Options) -> None:
        checks.check_net(net)
        if options.solver is not None:
            find_solver(options.solver)
        self.options = options
        self.rows = read_rows(net)
        self.flow = PowerFlow(net, options)
        if self.flow.arguments.get("voltage_depend_loads", True):
            checks.check_load_shares(net)
        self._last: Problem | None = None
        self._compiled: dict[bytes, CompiledModel] = {}

    def read(self) -> tuple[Problem, Replay | None]:
        """The problem that the private net poses now, and its power flow if that converges."""
        converged = self.flow.run(only_powers_changed=True)
        same_grid = self._last if self.flow.keeps_conversion else None
        problem = self._last = read_problem(self.flow, self.rows, self.options, same_grid)
        if not converged:
            return problem, None
        return problem, present_replay(self.flow, problem, self.options.flow_limit)

    @interrupts_restored()
    def solve(
        self,
        problem: Problem,
        before: Replay | None,
        clock: Clock,
        tick: Callable[[str], None] = lambda stage: None,
        start: State | None = None,
    ) -> Outcome:
        timings = {"read": clock.elapsed_s, "build": 0.0, "search": 0.0, "confirm": 0.0}
        is_fine = before is not None and not before.violations and problem.present_is_allowed()
        if before is not None and is_fine and problem.objective.prefers_present_state:
            logger.info("No limit is violated, so nothing needs to move.")
            return Outcome("solved", problem, before, before, 0.0, timings=timings)
        if start is None:
            from_power_flow = before is not None and self.options.init != "flat"
            start = before.state if before and from_power_flow else problem.present_state(None)
        compiled = self.compile(problem)
        timings["build"] = clock.elapsed_s - timings["read"]
        return Attempt(self.flow, self.options, compiled, before, clock, tick, timings).run(start)

    def compile(self, problem: Problem) -> CompiledModel:
        key = structure_key(problem)
        if key in self._compiled:
            load_data(self._compiled[key].model, problem)
            self._compiled[key].reload(problem)
        else:
            # The many small objects of a model would otherwise set off full garbage collections.
            with PauseGC():
                self._compiled = {key: CompiledModel(build(problem), problem)}
        return self._compiled[key]
