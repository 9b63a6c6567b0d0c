"""Points of the problem: a power flow at some controls, its limits, merit and sensitivities."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pp_discrete_opf.arrays import Bools, Complexes, Floats, Ints
from pp_discrete_opf.grid.problem import Problem, State
from pp_discrete_opf.powerflow import newton
from pp_discrete_opf.powerflow.circuit import circuit_of
from pp_discrete_opf.reduced.adjoint import Adjoint
from pp_discrete_opf.reduced.controls import Controls
from pp_discrete_opf.reduced.extension import add_constraints
from pp_discrete_opf.reduced.limits import add_limits
from pp_discrete_opf.reduced.objective import add_objective
from pp_discrete_opf.reduced.quantities import Quantities
from pp_discrete_opf.reduced.rows import RowList

# The one rule of feasibility is runpp's tolerance. The rest of it covers runpp's own noise.
ACCEPTED_TOLERANCES = 0.999
_BATCH_ENTRIES = 200_000  # variables times columns; keeps each array of a batch to a few MB


class ControlSpace:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.circuit = problem, circuit_of(problem)
        self.demand_pu = self.circuit.demand_pu(problem.bus_demand_mva)
        self.controls = Controls(problem, self.circuit)
        self.quantities, rows = Quantities(problem, self.circuit), RowList()
        add_limits(rows, problem, self.circuit, self.quantities)
        add_constraints(rows, problem, self.circuit, self.quantities)
        self.quadratic = add_objective(rows, problem, self.circuit, self.quantities)
        self.rows = rows.finish(len(self.quantities))
        self.is_hard = self.rows.epigraph < 0
        self._priced = np.flatnonzero(~self.is_hard)
        self._first_priced = np.flatnonzero(np.diff(self.rows.epigraph[self._priced], prepend=-1))
        self.constant_gradient: Floats | None = None
        self.batch_size = max(1, _BATCH_ENTRIES // self.circuit.size)

    @property
    def has_continuous_controls(self) -> bool:
        return len(self.controls) > self.controls.device_count + len(self.controls.selectors)

    @cached_property
    def is_curved(self) -> bool:
        """Whether the objective is more than piecewise linear in the controls."""
        quadratic = self.quadratic
        is_direct = np.isin(quadratic.quantities[quadratic.linear != 0], self.controls.variables)
        return bool(quadratic.quadratic.any() or not is_direct.all())

    def variables_at(self, state: State) -> Floats:
        """The state as a point of the circuit, with each setpoint brought within its range."""
        z = self.circuit.point(state)
        controls = np.clip(self.controls.read(z), self.controls.lower, self.controls.upper)
        z = self.controls.write(z, controls[:, None])[:, 0]
        self.controls.interpolate_selectors(z)
        return z

    def solve_from(self, z: Floats, near: newton.Jacobian | None = None) -> Point | None:
        """The power flow at the setpoints in `z`, or None if it diverges in any case."""
        solved, converged = newton.solve(self.circuit, z[:, None], self.demand_pu, near)
        return self.point(solved[:, 0]) if converged.all() else None

    def solve(self, controls: Floats, start: Point) -> Point | None:
        if np.array_equal(controls, start.controls):
            return start
        z = self.controls.write(start.z, controls[:, None])[:, 0]
        return self.solve_from(z, start.jacobian)

    def solve_each(
        self, controls: Floats, start: Point, error_pu: float
    ) -> Iterator[tuple[Floats, Bools]]:
        """The power flow at each column of `controls`, in batches, and which converged."""
        for first in range(0, controls.shape[1], self.batch_size):
            z = self.controls.write(start.z, controls[:, first : first + self.batch_size])
            z, converged = newton.solve(self.circuit, z, self.demand_pu, start.jacobian, error_pu)
            yield z, np.asarray(converged.all(axis=0))

    def evaluate(self, z: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """For each column: the rows' excess, the merit, the cost, and the quantities."""
        values, rows = self.quantities.values(z), self.rows
        excess = rows.matrix @ values + rows.constants[:, None]
        cost = self.quadratic.value(values, weighted=False)
        merit = self.problem.objective_weight * self.quadratic.value(values, weighted=True)
        if len(self._priced):
            highest = np.maximum.reduceat(excess[self._priced], self._first_priced)
            highest = np.maximum(highest, rows.floors[:, None])
            merit, cost = merit + rows.merit_prices @ highest, cost + rows.cost_prices @ highest
        return excess, merit, cost, values

    def point(self, z: Floats) -> Point:
        excess, merit, cost, values = self.evaluate(z[:, None])
        controls = self.controls.read(z)
        return Point(self, z, controls, excess[:, 0], float(merit[0]), float(cost[0]), values[:, 0])

    def at_voltages(self, z: Floats, voltage_pu: Complexes) -> Point:
        """The point with the intact grid at other voltages, such as `runpp`'s."""
        circuit, z = self.circuit, z.copy()
        nodes, turn = circuit.nodes[0], voltage_pu / self.state(z).voltage_pu
        z[nodes] = abs(voltage_pu)
        z[circuit.node_count + nodes] += np.angle(turn)
        return self.point(circuit.balanced(z[:, None], self.demand_pu)[:, 0])

    def powers_mw(self, z: Floats) -> Floats:
        """Per unit, the curative copies too."""
        return z[self.circuit.p[self.problem.first_uses]] * self.circuit.base_mva

    def state(self, z: Floats, case: int = 0) -> State:
        circuit = self.circuit
        nodes, saturable = circuit.nodes[case], circuit.saturable
        setpoints_pu = z[: circuit.node_count].copy()
        setpoints_pu[saturable.vm] = z[saturable.setpoints]
        return State(
            z[nodes] * np.exp(1j * z[circuit.node_count + nodes]),
            z[circuit.p[case]] * circuit.base_mva,
            z[circuit.q[case]] * circuit.base_mva,
            z[circuit.positions[case]],
            setpoints_pu[circuit.unit_nodes[case]],
            tuple(z[circuit.variables].tolist()),
        )


@dataclass(eq=False)
class Point:
    """A solution of the AC equations, which may or may not keep the limits."""

    space: ControlSpace
    z: Floats
    controls: Floats
    excess: Floats  # per row
    merit: float  # the scaled objective with its tie-break, and any priced violations
    cost: float  # the objective in the user's unit
    values: Floats  # the quantities
    _sensitivities: dict[int, Floats] = field(default_factory=dict)

    @cached_property
    def violation(self) -> float:
        """The worst excess of a hard limit, in multiples of its tolerance."""
        shares = self.excess / self.space.rows.tolerance
        return float(shares.max(where=self.space.is_hard, initial=0.0))

    @property
    def is_feasible(self) -> bool:
        return self.violation <= ACCEPTED_TOLERANCES

    @cached_property
    def settings(self) -> Floats:
        """Per device, in MW or steps, and on a level where it is within noise of one."""
        problem = self.space.problem
        relaxed = self.controls[: len(problem.devices)] * problem.setting_scales
        pairs = zip(problem.devices, relaxed.tolist(), strict=True)
        return np.array([device.snapped(setting) for device, setting in pairs])

    @cached_property
    def jacobian(self) -> newton.Jacobian:
        return newton.Jacobian(self.space.circuit.variant_at(self.z), self.z, self.space.demand_pu)

    def polished(self) -> Floats:
        """`z` as a start for `runpp`."""
        circuit, demand_pu = self.space.circuit, self.space.demand_pu
        z, _ = newton.solve(circuit, self.z[:, None], demand_pu, self.jacobian, newton.START_PU)
        return z[:, 0]

    @property
    def has_sensitivities(self) -> bool:
        return self.jacobian.transposed_factors is not None

    @property
    def smooth_merit(self) -> float:
        """The merit without its epigraph variables."""
        value = self.space.quadratic.value(self.values, weighted=True)
        return self.space.problem.objective_weight * float(value)

    @cached_property
    def constant_merit(self) -> float:
        """The part that no control changes, such as the cost of fixed units."""
        space = self.space
        if space.problem.objective.name != "cost":
            return 0.0
        is_fixed = np.zeros(len(self.values))
        is_fixed[space.controls.fixed_variables] = 1.0
        value = space.quadratic.value(self.values * is_fixed, weighted=True)
        return space.problem.objective_weight * float(value)

    @cached_property
    def merit_gradient(self) -> Floats:
        """Of `smooth_merit`, by the controls."""
        space = self.space
        if space.constant_gradient is not None:
            return space.constant_gradient
        slopes = space.problem.objective_weight * space.quadratic.slopes(self.values)
        sums = np.zeros(len(slopes), int)
        gradient = self._by_controls(sums, space.quadratic.quantities, slopes, 1)[0]
        space.constant_gradient = None if space.is_curved else gradient
        return gradient

    def sensitivities(self, rows: Ints) -> Floats:
        """d(excess)/d(controls) for these rows alone, by one adjoint solve each."""
        known = self._sensitivities
        if new := [row for row in dict.fromkeys(rows.tolist()) if row not in known]:
            slopes = self._by_controls(*self.space.rows.terms(np.array(new)), len(new))
            known.update(zip(new, slopes, strict=True))
        shape = (len(rows), len(self.controls))
        return np.array([known[row] for row in rows.tolist()]).reshape(shape)

    def _by_controls(self, sums: Ints, quantities: Ints, factors: Floats, count: int) -> Floats:
        gradients = self.space.quantities.gradients(self.z, sums, quantities, factors)
        return self._adjoint.by_controls(gradients, count)

    @cached_property
    def _adjoint(self) -> Adjoint:
        return Adjoint(self.jacobian, self.space.controls, self.z)
