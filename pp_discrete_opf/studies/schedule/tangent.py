"""The grid of one time step, linearised in its controls at the power flows that it has visited."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.cache import Cache
from pp_discrete_opf.grid.case import Case
from pp_discrete_opf.grid.limits import VOLTAGE_TOLERANCE_PU
from pp_discrete_opf.grid.objective import Cost
from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.grid.switches import Topology
from pp_discrete_opf.grid.units import Unit
from pp_discrete_opf.reduced.active_set import NEAR, ActiveSet
from pp_discrete_opf.reduced.rows import Kind
from pp_discrete_opf.reduced.space import ControlSpace, Point
from pp_discrete_opf.scenario.problems import with_switched_gens
from pp_discrete_opf.security.curative import with_actions
from pp_discrete_opf.studies.schedule.bounds import as_scheduled
from pp_discrete_opf.studies.schedule.steps import OutageState, Step
from pp_discrete_opf.studies.schedule.weights import Weights
from pp_discrete_opf.studies.snapshot import Snapshot

_MOST_POINTS = 24  # older tangents rarely bind, and each adds rows
_SAME_CONTROL = 1e-10  # in per unit: rounding
_MOST_HALVINGS = 4  # of a move whose power flow diverges; less than an eighth teaches nothing
# They underrate a parabola by at most 0.025 % of its rise over the unit's range.
_COST_TANGENTS = 33
# Where a bus has no band, one that no grid comes near, so that a gen's own has a row to narrow.
_WIDEST_BAND_PU = 0.5, 1.5


class Tangent:
    """It moves from one power flow to the next, and keeps the earlier tangents as cuts.

    A gen that may stop is an injection of P and Q here, which spans both running and not.

    Attributes:
        gens: By unit, each of those gens as it runs.
        unavailable: Those of them that cannot run.
        bands: A gen, a row of its bus's voltage band, and by how many pu its own is narrower.
        radius: Per control, how far it may move from the centre.
    """

    def __init__(
        self, snapshot: Snapshot, topology: Topology, critical: Collection[OutageState]
    ) -> None:
        problem = as_scheduled(snapshot)
        self.topology, self.critical, self.weights = topology, critical, Weights.of(problem)
        self.gens = {at: u.when_running or u for at, u in enumerate(problem.units) if u.may_stop}
        self.unavailable = {at for at in self.gens if problem.units[at].held_on is False}
        self._present = problem.present_state(snapshot.known_state.voltage_pu)
        problem = _with_outages(snapshot, _with_gens_as_injections(problem, snapshot), critical)
        costs = [_as_lines(cost, problem.units[cost.unit]) for cost in problem.objective.costs]
        objective = replace(self.weights.objective, costs=tuple(costs))
        regulators = tuple(replace(r, counts_moves=False) for r in problem.regulators)
        self.space = ControlSpace(replace(problem, objective=objective, regulators=regulators))
        self._active, self._points = ActiveSet(self.space), list[Point]()
        self.radius = np.full(len(self.space.controls), np.inf)
        self.running = self.gens.keys() - self.unavailable
        self.bands = list(self._bands())

    def _bands(self) -> Iterator[tuple[int, int, float]]:
        table, intact = self.space.rows, self.space.problem.intact
        is_voltage = (table.kind == Kind.VOLTAGE) & (table.case == 0)
        for at, gen in self.gens.items():
            (min_pu, max_pu), node = gen.vm_limits_pu, intact.unit_nodes[at]
            for row in np.flatnonzero(is_voltage & (table.subject == node)).tolist():
                narrowing_pu = min_pu - intact.voltage_limits.min_pu[node]
                if table.is_upper(row):
                    narrowing_pu = intact.voltage_limits.max_pu[node] - max_pu
                if narrowing_pu > 0:
                    yield at, row, float(narrowing_pu)

    @property
    def violation(self) -> float:
        """At the centre, in multiples of the tolerance, with the bands of the gens that run."""
        excess_pu = [
            self.centre.excess[row] + pu for at, row, pu in self.bands if at in self.running
        ]
        return max(self.centre.violation, max(excess_pu, default=0.0) / VOLTAGE_TOLERANCE_PU)

    @property
    def centre(self) -> Point:
        return self._points[-1]

    @property
    def is_limited(self) -> bool:
        """Whether a limit has come near."""
        return bool(self.space.is_hard[self._active.rows].any())

    def fork(self) -> Tangent:
        twin = copy.copy(self)
        twin._points, twin.radius = list(self._points), self.radius.copy()
        return twin

    def start_at(self, step: Step | None) -> bool:
        """None stands for the present setpoints. False if there is no power flow."""
        state, units = (step and step.state) or self._present, self.space.problem.units
        delivered_mw, p_mw = step.p_mw if step else {}, state.p_mw.copy()
        for at in self.gens:
            p_mw[at] = delivered_mw.get(units[at].key, p_mw[at])
        self.running = {at for at in self.gens if not (step and units[at].key in step.off)}
        self.running -= self.unavailable
        self.radius[:] = np.inf
        z = self.space.variables_at(replace(state, p_mw=p_mw))
        controls = self.space.controls.read(z)
        same = (p for p in self._points if (abs(p.controls - controls) < _SAME_CONTROL).all())
        return self._take(next(same, None) or self.space.solve_from(z))

    def move_to(self, controls: Floats) -> bool:
        """False if there is no power flow there; it then goes part of the way."""
        ranges, centre = self.space.controls, self.centre
        move = np.clip(controls, ranges.lower, ranges.upper) - centre.controls
        # Reactive controls have no vertex to end on, so their reach must shrink.
        shrinks = ~np.isin(ranges.kinds, ("p", "position")) & (abs(move) > _SAME_CONTROL)
        if abs(move).max(initial=0.0) < _SAME_CONTROL:
            return True
        for halvings in range(_MOST_HALVINGS):
            if self._take(self.space.solve(centre.controls + move, centre)):
                # From beyond a limit it must be able to go all the way back.
                reach = abs(move) if self.violation > NEAR else abs(move) / 2
                self.radius = np.where(shrinks, reach, self.radius)
                return not halvings
            move = move / 2
        return False

    def _take(self, point: Point | None) -> bool:
        if point is None or not point.has_sensitivities:
            return False
        self._points = [*(old for old in self._points[-_MOST_POINTS:] if old is not point), point]
        self._active.extend(point)
        return True

    def cuts(self) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Rows, their excess at the centre, and their slopes. Row -1 is the merit's curvature.

        Another point's tangent counts only if it overrates its function at no known point.
        """
        centre, rows, table = self.centre, self._active.rows, self.space.rows
        yield rows, centre.excess[rows], centre.sensitivities(rows)
        rows = rows[self.space.is_hard[rows]]
        controls = np.array([point.controls for point in self._points]).T
        excess = np.array([point.excess[rows] for point in self._points]).T
        merits = np.array([point.smooth_merit for point in self._points])
        tolerance = table.tolerance[rows, None]
        for at, point in enumerate(self._points[:-1]):
            near = np.flatnonzero(excess[:, at] > -NEAR * tolerance[:, 0])
            slopes, away = point.sensitivities(rows[near]), controls - controls[:, [at]]
            predicted = excess[near, at, None] + slopes @ away
            is_valid = (predicted - excess[near] < 0.01 * tolerance[near]).all(axis=1)
            yield rows[near][is_valid], predicted[is_valid, -1], slopes[is_valid]
            below = merits[at] + point.merit_gradient @ away - merits
            if self.space.is_curved and (below <= 1e-9).all():
                turn = point.merit_gradient - centre.merit_gradient
                yield np.array([-1]), np.minimum(below[-1:], 0.0), turn[None]

    def idle_cost(self, gen: int) -> float:
        """What the costs of a gen come to at no power. It does not pay that while it is off."""
        return sum(
            cost.polynomial[0] + max((intercept for _, intercept in cost.lines), default=0.0)
            for cost in self.space.problem.objective.costs
            if cost.unit == gen
        )


def _with_gens_as_injections(problem: Problem, snapshot: Snapshot) -> Problem:
    running = {unit.element for unit in problem.units if unit.may_stop and not unit.is_off}
    problem = with_switched_gens(problem, snapshot.runpp.net, running)
    units, intact = list(problem.units), problem.intact
    band, weights = intact.voltage_limits, intact.slack_weights
    band = replace(band, min_pu=band.min_pu.copy(), max_pu=band.max_pu.copy())
    for at, (unit, node) in enumerate(zip(problem.units, intact.unit_nodes, strict=True)):
        if gen := unit.when_running:
            p_mw, q_mvar = (
                (min(*r, 0.0), max(*r, 0.0)) for r in (gen.p_range_mw, gen.q_range_mvar)
            )
            injection = replace(unit, curve=gen.curve, when_running=None)
            units[at] = replace(injection, p_range_mw=p_mw, q_range_mvar=q_mvar)
            band.min_pu[node] = max(band.min_pu[node], _WIDEST_BAND_PU[0])
            band.max_pu[node] = min(band.max_pu[node], _WIDEST_BAND_PU[1])
    intact = replace(intact, voltage_limits=band)
    if weights is not None:
        # A dispatched gen's setpoint makes up for its share, so its control is what it delivers.
        others = weights * [not unit.is_dispatched for unit in units]
        intact = replace(intact, slack_weights=others if others.any() else weights)
        problem = replace(problem, cache=Cache(1))  # a circuit has the weights
    return replace(problem, cases=(intact,), units=tuple(units))


def _with_outages(
    snapshot: Snapshot, problem: Problem, critical: Collection[OutageState]
) -> Problem:
    if not critical:
        return problem
    check = replace(snapshot, problem=problem).outage_check
    plain, acting = list[Case](), list[Case]()
    for at, outage in enumerate(check.outages):
        if check.cut_off.has_slack[at] and (outage.label, False) in critical:
            (acting if check.curative else plain).append(check.case(at, "nminus1"))
        if check.cut_off.has_slack[at] and (outage.label, True) in critical:
            plain.append(check.case(at, "temporary"))
    # Curative switching is left to the steps' own solves.
    acting = [] if check.curative.operations else acting
    return with_actions(replace(problem, cases=(problem.intact, *plain)), check.curative, acting)


def _as_lines(cost: Cost, unit: Unit) -> Cost:
    """A parabola in a dispatched P as its tangents, so that one program sees all of it."""
    constant, linear, quadratic = cost.polynomial
    is_bounded = unit.is_dispatched and np.isfinite(unit.p_range_mw).all()
    if not (quadratic > 0 and cost.power == "p" and is_bounded):
        return cost
    points_mw = np.linspace(*unit.p_range_mw, _COST_TANGENTS).tolist()
    lines = tuple((2 * quadratic * p_mw, -quadratic * p_mw**2) for p_mw in points_mw)
    return replace(cost, polynomial=(constant, linear, 0.0), lines=lines)
