"""A Pyomo model as numbered variables and rows that evaluate fast."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.cache import Cache
from pp_discrete_opf.clock import Clock
from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.model.build import build, load_data, structure_key
from pp_discrete_opf.model.opf_model import OpfModel
from pp_discrete_opf.model.rows import Rows
from pp_discrete_opf.model.terms import decompose
from pp_discrete_opf.powerflow.circuit import Circuit

OBJECTIVE = 0  # its row; the constraints follow


def compiled_model(problem: Problem, clock: Clock) -> CompiledModel:
    """Built once for all problems of one structure; `load` tells it which is meant."""

    def make() -> CompiledModel:
        # The many small objects of a model would otherwise set off full garbage collections.
        with PauseGC():
            return CompiledModel(build(problem, clock), problem, clock)

    return problem.cache.get(("model", structure_key(problem)), make)


class CompiledModel:
    """Rows are the objective, the equations, the inequalities, then two per device with selectors.

    Selectors that only bound a setting are presolved, unless it `keeps_all_selectors`.
    """

    def __init__(
        self, model: OpfModel, problem: Problem, clock: Clock, keeps_all_selectors: bool = False
    ) -> None:
        self.model = model
        pyomo = model.pyomo
        kept = list(pyomo.selector if keeps_all_selectors else problem.selectors.values())
        self.selectors = [pyomo.selector[key] for key in kept]
        self._selecting = list(dict.fromkeys(device for device, _ in kept))
        extra = [
            rows[at] for at in self._selecting for rows in (pyomo.one_level, pyomo.setting_of_level)
        ]
        self.variables = [
            variable
            for variables in pyomo.component_objects(pyo.Var)
            if variables is not pyomo.selector
            for variable in variables.values()
        ] + self.selectors
        self._parameters = list(pyomo.component_data_objects(pyo.Param))
        self._index_of = {id(variable): at for at, variable in enumerate(self.variables)}
        constraints: list[Any] = [*model.equations, *model.inequalities, *extra]
        bodies = [pyomo.objective.expr, *(row.body for row in constraints)]
        self._decomposition = decompose(bodies, clock, self.variables, self._parameters)
        written = [row.constraint for row in constraints[: len(constraints) - len(extra)]]
        self.constraints = dict(enumerate([*written, *extra], 1))

        self.row_count = len(bodies)
        self.equations = 1 + np.arange(len(model.equations))
        self.inequalities = self.equations[-1] + 1 + np.arange(len(model.inequalities))
        self.row_upper = np.zeros(self.row_count)
        self.row_upper[self.inequalities] = [row.upper for row in model.inequalities]
        self.row_upper[self.row_count - len(extra) :] = [row.upper for row in extra]
        self.row_lower = self.row_upper.copy()
        self.row_lower[self.inequalities] = -np.inf
        self._defined = {
            at: self._index_of[id(row.defines)]
            for at, row in enumerate(model.equations, 1)
            if row.defines is not None
        }
        self._above = {
            int(at): self._index_of[id(row.epigraph)]
            for at, row in zip(self.inequalities, model.inequalities, strict=True)
            if row.epigraph is not None
        }
        self.epigraph = np.array(list(self._above.values()), int)
        self.cache = Cache(64)
        self._read_data(problem)

    def load(self, problem: Problem) -> None:
        if problem is not self.problem:
            load_data(self.model, problem)
            self._read_data(problem)

    def _read_data(self, problem: Problem) -> None:
        self.problem = problem
        self.settings = self.indices(self.model.settings(problem.stepwise_units))
        self._read_parameters()
        lower, upper = np.array([variable.bounds for variable in self.variables], dtype=float).T
        self.lower = np.where(np.isnan(lower), -np.inf, lower)
        self.upper = np.where(np.isnan(upper), np.inf, upper)

    def _read_parameters(self) -> None:
        values = [parameter.value for parameter in self._parameters]
        self.data = np.r_[values, self._decomposition.constants]

    def follow_controls(self, circuit: Circuit, z: Floats) -> None:
        """Put the tangents of the controllers' curves at this point into the model."""
        controlled = circuit.controlled
        if not len(controlled):
            return
        by_p, by_vm = controlled.slopes(z)
        q_pu = controlled.q_pu(z[controlled.p, None], z[controlled.nodes, None])[:, 0]
        offsets = q_pu - by_p * z[controlled.p] - by_vm * z[controlled.nodes]
        terminals = zip(controlled.cases.tolist(), controlled.units.tolist(), strict=True)
        for at, (case, unit) in enumerate(terminals):
            block = self.model.blocks[case]
            block.q_offset[unit], block.q_by_p[unit] = float(offsets[at]), float(by_p[at])
            block.q_by_vm[unit] = float(by_vm[at])
        self._read_parameters()

    def indices(self, variables: Iterable[Any]) -> Ints:
        return np.array([self._index_of[id(variable)] for variable in variables], dtype=int)

    def rows(self, rows: Ints) -> Rows:
        return self.cache.get(("rows", rows.tobytes()), lambda: Rows(self._decomposition, rows))

    def presolve(self) -> tuple[Floats, Floats, Ints]:
        """The bounds that the fixed selectors leave, and the selectors' rows that stay open."""
        problem, lower, upper = self.problem, self.lower.copy(), self.upper.copy()
        levels: list[list[float]] = [[] for _ in problem.devices]
        for (device, level), selector in self.model.pyomo.selector.items():
            if not selector.fixed:
                levels[device].append(problem.devices[device].levels[level])
        for bounds, end in ((lower, 0), (upper, -1)):
            bounds[self.settings] = [settings[end] for settings in levels] / problem.setting_scales
        for at, selector in zip(self.indices(self.selectors), self.selectors, strict=True):
            upper[at] = not selector.fixed
            lower[at] = upper[at] * (len(levels[selector.index()[0]]) == 1)
        is_open = np.repeat([len(levels[device]) > 1 for device in self._selecting], 2)
        return lower, upper, self.row_count - len(is_open) + np.flatnonzero(is_open)

    def links(self, circuit: Circuit) -> tuple[Ints, Ints]:
        """The model's variables that the circuit has too, and their numbers there."""
        return self.cache.get(("links", circuit), lambda: self._links(circuit))

    def _links(self, circuit: Circuit) -> tuple[Ints, Ints]:
        pyomo, pairs = self.model.pyomo, []
        for block, nodes in zip(self.model.blocks, circuit.nodes, strict=True):
            pairs.append((self.indices(block.vm.values()), nodes))
            pairs.append((self.indices(block.va.values()), circuit.node_count + nodes))
        selectors = [pyomo.selector[key] for key in self.problem.selectors.values()]
        pairs.append((self.indices(pyomo.extension_variable.values()), circuit.variables))
        pairs.append((self.indices(selectors), circuit.selectors))
        for block, imbalance in zip(self.model.blocks, circuit.imbalances, strict=False):
            pairs.append((self.indices([block.imbalance]), np.array([imbalance])))
        # The intact grid comes last, and so has the last word on a setpoint that all share.
        for at, case in reversed(list(enumerate(self.problem.cases))):
            for variables, circuit_indices, setpoints in (
                (pyomo.p, circuit.p[at], case.unit_setpoints),
                (pyomo.q, circuit.q[at], case.unit_setpoints),
                (pyomo.position, circuit.positions[at], case.regulator_setpoints),
            ):
                is_used = setpoints >= 0
                model_indices = self.indices(variables.values())
                pairs.append((model_indices[setpoints[is_used]], circuit_indices[is_used]))
        in_model, in_circuit = (np.concatenate(part) for part in zip(*pairs, strict=True))
        return in_model, in_circuit

    def start(self, circuit: Circuit, z: Floats) -> Floats:
        """The variables at a point of the circuit, with the defined and epigraph ones filled.

        The controllers' curves are linearised there.
        """
        self.follow_controls(circuit, z)
        in_model, in_circuit = self.links(circuit)
        x = np.zeros(len(self.variables))
        x[in_model] = z[in_circuit]
        if self._defined:
            rows, defined = np.array(list(self._defined)), list(self._defined.values())
            x[defined] += self.rows(rows).values(x, self.data)
        if self._above:
            rows = np.array(list(self._above))
            needed = self.rows(rows).values(x, self.data) - self.row_upper[rows]
            x[self.epigraph] = self.lower[self.epigraph]
            np.maximum.at(x, self.epigraph, needed)
        return x

    def nlp(self, constraints: Ints) -> tuple[dict[str, Any], dict[str, Any]]:
        """CasADi's problem with these rows, and the options that hand it the derivatives."""
        return self.cache.get(("nlp", constraints.tobytes()), lambda: self._nlp(constraints))

    def _nlp(self, constraints: Ints) -> tuple[dict[str, Any], dict[str, Any]]:
        x, data = ca.MX.sym("x", len(self.variables)), ca.MX.sym("data", len(self.data))
        scale, multipliers = ca.MX.sym("scale"), ca.MX.sym("multipliers", len(constraints))
        objective, rows = self.rows(np.array([OBJECTIVE])), self.rows(constraints)
        f, g = objective.symbolic_values(x, data), rows.symbolic_values(x, data)
        gradient = ca.densify(objective.symbolic_jacobian(x, data).T)
        hessian = self.rows(np.r_[OBJECTIVE, constraints]).symbolic_hessian(
            x, data, ca.vertcat(scale, multipliers)
        )
        return {"x": x, "p": data, "f": f, "g": g}, {
            "grad_f": ca.Function("grad_f", [x, data], [f, gradient]),
            "jac_g": ca.Function("jac_g", [x, data], [g, rows.symbolic_jacobian(x, data)]),
            "hess_lag": ca.Function("hess_lag", [x, data, scale, multipliers], [hessian]),
            "calc_lam_p": False,
            "no_nlp_grad": True,
            "print_time": False,
            "show_eval_warnings": False,
            "inputs_check": False,  # it prints a warning if equal bounds outnumber the variables
        }
