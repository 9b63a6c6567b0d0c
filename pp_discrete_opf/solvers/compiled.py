"""A Pyomo model as numbered variables and rows that evaluate fast."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.grid.problem import Problem, State
from pp_discrete_opf.model.opf_model import OpfModel
from pp_discrete_opf.solvers.rows import Rows
from pp_discrete_opf.solvers.terms import decompose

OBJECTIVE, MERIT, COST = range(3)
_FIRST_CONSTRAINT = 3
_MOST_CACHED = 64


class CompiledModel:
    """Rows are the three objectives, the equations, the inequalities, then any extra ones."""

    def __init__(self, model: OpfModel, problem: Problem, extra: Sequence[Any] = ()) -> None:
        self.model = model
        pyomo = model.pyomo
        self.variables = list(pyomo.component_data_objects(pyo.Var))
        self._parameters = list(pyomo.component_data_objects(pyo.Param))
        self._index_of = {id(variable): at for at, variable in enumerate(self.variables)}
        constraints: list[Any] = [*model.equations, *model.inequalities, *extra]
        bodies = [pyomo.objective.expr, pyomo.merit, pyomo.cost, *(row.body for row in constraints)]
        self._whole = decompose(bodies, self.variables, self._parameters)
        self.constraints = dict(enumerate(constraints, _FIRST_CONSTRAINT))

        self.row_count = len(bodies)
        self.equations = _FIRST_CONSTRAINT + np.arange(len(model.equations))
        self.inequalities = self.equations[-1] + 1 + np.arange(len(model.inequalities))
        self.row_upper = np.zeros(self.row_count)
        self.row_upper[self.inequalities] = [row.upper for row in model.inequalities]
        self.row_upper[self.row_count - len(extra) :] = [row.upper for row in extra]
        self.row_lower = self.row_upper.copy()
        self.row_lower[self.inequalities] = -np.inf
        self.vm, self.va = (
            self.indices(pyomo.grid.vm.values()),
            self.indices(pyomo.grid.va.values()),
        )
        self.p, self.q = self.indices(pyomo.p.values()), self.indices(pyomo.q.values())
        self.positions = self.indices(pyomo.position.values())
        self._cache: dict[Any, Any] = {}
        self.reload(problem)

    def reload(self, problem: Problem) -> None:
        """Take over the parameters and bounds that the Pyomo model has now."""
        self.problem = problem
        self.settings = self.indices(self.model.settings(problem.stepwise_units))
        self.data = np.r_[
            [parameter.value for parameter in self._parameters], self._whole.constants
        ]
        lower, upper = np.array([variable.bounds for variable in self.variables], dtype=float).T
        self.lower = np.where(np.isnan(lower), -np.inf, lower)
        self.upper = np.where(np.isnan(upper), np.inf, upper)

    def indices(self, variables: Iterable[Any]) -> Ints:
        return np.array([self._index_of[id(variable)] for variable in variables], dtype=int)

    def cached(self, key: Any, make: Any) -> Any:
        if key not in self._cache:
            if len(self._cache) >= _MOST_CACHED:
                del self._cache[next(iter(self._cache))]
            self._cache[key] = make()
        self._cache[key] = self._cache.pop(key)  # most recently used last
        return self._cache[key]

    def rows(self, rows: Ints) -> Rows:
        return self.cached(("rows", rows.tobytes()), lambda: Rows(self._whole, rows))

    def bounds(self, lowest: Floats, highest: Floats) -> tuple[Floats, Floats]:
        """Variable bounds with each device's setting held between two values."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[self.settings] = lowest / self.problem.setting_scales
        upper[self.settings] = highest / self.problem.setting_scales
        return lower, upper

    def state(self, x: Floats) -> State:
        base_mva = self.problem.network.base_mva
        voltage_pu = x[self.vm] * np.exp(1j * x[self.va])
        return State(voltage_pu, x[self.p] * base_mva, x[self.q] * base_mva, x[self.positions])

    def vector(self, state: State) -> Floats:
        network = self.problem.network
        x = np.zeros(len(self.variables))
        x[self.p], x[self.q] = state.p_mw / network.base_mva, state.q_mvar / network.base_mva
        x[self.positions] = state.positions
        # runpp wraps angles to ±180°; neighbours must lie on the same turn of the circle.
        flat = self.cached(("flat", network.reference_angle_rad.tobytes()), network.flat_angles_rad)
        x[self.vm] = abs(state.voltage_pu)
        x[self.va] = flat + np.angle(state.voltage_pu * np.exp(-1j * flat))
        return x

    def nlp(self, constraints: Ints) -> tuple[dict[str, Any], dict[str, Any]]:
        """CasADi's problem with these rows, and the options that hand it the derivatives."""
        return self.cached(("nlp", constraints.tobytes()), lambda: self._nlp(constraints))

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
        }
