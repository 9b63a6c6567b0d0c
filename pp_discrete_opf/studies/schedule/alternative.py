"""One way to run a time step, as columns and rows of the window's program.

Every constant stands on the column `chosen`, and every other column is 0 unless that is 1. The
alternatives of a step so form their convex hull.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.grid.problem import ELASTIC_VOLTAGE_WEIGHT
from pp_discrete_opf.grid.units import Range, Unit
from pp_discrete_opf.reduced.rows import Kind
from pp_discrete_opf.reduced.tangent import MERIT_SCALE, REACH_PU, SCALED_TOLERANCE
from pp_discrete_opf.studies.schedule.bounds import regulator_key
from pp_discrete_opf.studies.schedule.linear import LinearProgram, Terms, times, value_of
from pp_discrete_opf.studies.schedule.tangent import Tangent
from pp_discrete_opf.studies.schedule.wear import Key
from pp_discrete_opf.studies.schedule.window import Window

# As a share of the tie-breaks: what nothing else decides stays where the tangent holds.
_PROXIMAL = 0.05
# How far a Q without bounds moves in one round: about a branch's rating.
_Q_REACH_PU = 1.0


class Alternative(NamedTuple):
    tangent: Tangent | None = None  # without one, nothing is set in the step
    is_fixed: bool = False  # whether levels, positions and commitments stay at the centre
    is_elastic: bool = False  # whether limits may be exceeded, at a price


class Block:
    """The program's columns for one alternative.

    Attributes:
        p_mw: By dispatched unit, its power.
        flows_mw: By storage, its charge and its discharge.
        curative_mw: A storage and its power, for each outage after which it acts.
        positions: By slow device that takes part, the lowest and highest position that fits.
        faults: The part of its costs that stands for limits that are not kept.
    """

    def __init__(
        self,
        program: LinearProgram,
        window: Window,
        alternative: Alternative,
        is_only: bool,
        relaxes_levels: bool,
    ) -> None:
        self.alternative, self._program, self._window = alternative, program, window
        is_infeasible = alternative.tangent is None or alternative.is_elastic
        price = window.prices.infeasible_step * is_infeasible
        self.chosen = program.column(float(is_only), 1.0, price, whole=True)
        self.faults: Terms = [(self.chosen, price)]
        self._certain = self.chosen if is_only else -1
        self.p_mw: dict[Key, Terms] = {}
        self.flows_mw: dict[Key, tuple[Terms, Terms]] = {}
        self.curative_mw: list[tuple[Key, Terms]] = []
        self.positions: dict[int, tuple[Terms, Terms]] = {}
        self._controls: dict[int, Terms] = {}
        self._is_on: dict[int, int] = {}  # by gen
        if alternative.tangent is not None:
            self._tangent = alternative.tangent
            self._add_units(relaxes_levels)
            self._add_regulators()
            self._add_other_controls()
            self._add_grid()
            self._add_shares()

    def follow(self, x: Floats) -> bool:
        """Move the tangent to the program's answer. False if that has no power flow."""
        self._tangent.running = {gen for gen, column in self._is_on.items() if x[column] > 0.5}
        controls = [value_of(self._controls[at], x) for at in range(len(self._controls))]
        return self._tangent.move_to(np.array(controls) / x[self.chosen])

    def _column(self, highest: float, switch: int, cost: float = 0.0, whole: bool = False) -> int:
        """0 <= x <= highest·switch"""
        column = self._program.column(0.0, highest, cost, whole)
        if switch != self._certain:
            self._program.at_most([(column, 1.0), (switch, -highest)], 0.0)
        return column

    def _continuous(self, control: int, ends: Range, switch: int, whole: bool = False) -> Terms:
        """x = centre·switch + up - down"""
        prices, radius = self._window.prices, self._tangent.radius[control]
        centre = min(max(float(self._tangent.centre.controls[control]), ends[0]), ends[1])
        centre = float(round(centre)) if whole else centre
        price = prices.move if whole else prices.storage_mw * self._tangent.space.circuit.base_mva
        free_pu = REACH_PU if self._tangent.space.controls.kinds[control] == "p" else _Q_REACH_PU
        terms = [(switch, centre)]
        for sign, room in ((1.0, ends[1] - centre), (-1.0, centre - ends[0])):
            if (reach := min(room if room < math.inf else free_pu, radius)) > 0:
                terms.append((self._column(reach, switch, _PROXIMAL * price, whole), sign))
        return terms

    def _stepwise(self, control: int, levels: Sequence[float], switch: int) -> Terms:
        """x = Σ level·b, with Σ b = switch"""
        if self.alternative.is_fixed or len(levels) == 1:
            centre = self._tangent.centre.controls[control]
            return [(switch, min(levels, key=lambda level: abs(level - centre)))]
        terms = [(self._program.column(0.0, 1.0, whole=True), level) for level in levels]
        self._program.equal([*((column, 1.0) for column, _ in terms), (switch, -1.0)], 0.0)
        return terms

    def _commitment(self, gen: int) -> int:
        """u <= chosen, and only a gen that runs pays its cost at no power."""
        if self.alternative.is_fixed or gen in self._tangent.unavailable:
            is_running = gen in self._tangent.running
            is_on = self.chosen if is_running else self._program.constant(0.0)
        else:
            is_on = self._column(1.0, self.chosen, whole=True)
        self._program.add_cost([(is_on, 1.0), (self.chosen, -1.0)], self._tangent.idle_cost(gen))
        return is_on

    def _add_units(self, relaxes_levels: bool) -> None:
        tangent, couplings, space = self._tangent, self._window.couplings, self._tangent.space
        problem, base_mva = space.problem, space.circuit.base_mva
        control_of = {z: at for at, z in enumerate(space.controls.first_variables.tolist())}
        variables = (z[problem.first_uses].tolist() for z in (space.circuit.p, space.circuit.q))
        coupled = set(couplings.scheduled_by_key)
        coupled.update(ramp.key for ramp in couplings.ramps)
        for at, (unit, p, q) in enumerate(zip(problem.units, *variables, strict=True)):
            if not unit.is_dispatched:
                continue
            switch, is_curative = self.chosen, at >= len(problem.unit_nodes)
            if at in tangent.gens:
                unit, switch = tangent.gens[at], self._is_on.setdefault(at, self._commitment(at))
                if q in control_of:
                    ends = unit.q_range_mvar[0] / base_mva, unit.q_range_mvar[1] / base_mva
                    self._controls[control_of[q]] = self._continuous(control_of[q], ends, switch)
            elif is_curative and unit.may_stop:  # a gen is not started after an outage
                gen = next(gen for gen, running in tangent.gens.items() if running.key == unit.key)
                unit, switch = tangent.gens[gen], self._is_on[gen]
            (low_mw, high_mw), control = unit.p_range_mw, control_of.get(p)
            if unit.table == "storage" and not is_curative:
                terms = times(1 / base_mva, self._storage(unit, is_free=control is not None))
            elif control is None:
                terms = [(switch, float(tangent.centre.z[p]))]
            elif unit.levels_mw and (unit.key in coupled or not relaxes_levels):
                terms = self._stepwise(control, [mw / base_mva for mw in unit.levels_mw], switch)
            else:
                terms = self._continuous(control, (low_mw / base_mva, high_mw / base_mva), switch)
            if control is not None:
                self._controls[control] = terms
            if not is_curative:
                self.p_mw[unit.key] = times(base_mva, terms)
                if at not in tangent.unavailable:
                    self._add_unit_positions(unit, switch)
            elif unit.table == "storage":
                self.curative_mw.append((unit.key, times(base_mva, terms)))

    def _storage(self, unit: Unit, is_free: bool) -> Terms:
        """P = charge - discharge"""
        parts = []
        for most_mw in (unit.p_range_mw[1], -unit.p_range_mw[0]):
            most_mw = min(max(most_mw, 0.0), REACH_PU * self._tangent.space.circuit.base_mva)
            flow = (self._column(most_mw, self.chosen), 1.0) if is_free else (self.chosen, most_mw)
            parts.append([flow])
        self.flows_mw[unit.key] = parts[0], parts[1]
        return [*parts[0], *times(-1.0, parts[1])]

    def _add_unit_positions(self, unit: Unit, switch: int) -> None:
        couplings = self._window.couplings
        for number in couplings.scheduled_by_key.get(unit.key, ()):
            device = couplings.devices[number]
            if device.kind == "commitment":
                self.positions[number] = [(switch, 1.0)], [(switch, 1.0)]
            else:
                caps = [(b, device.caps_at(unit.levels_mw, mw)) for b, mw in self.p_mw[unit.key]]
                lowest, highest = ([(b, ends[side]) for b, ends in caps] for side in (0, 1))
                self.positions[number] = lowest, highest

    def _add_regulators(self) -> None:
        couplings, problem = self._window.couplings, self._tangent.space.problem
        device_of = {
            member.key: number
            for number in couplings.scheduled
            for member in couplings.devices[number].members
            if couplings.devices[number].kind == "regulator"
        }
        for control, regulator in enumerate(problem.regulators, len(problem.stepwise_units)):
            positions = regulator.positions
            if self.alternative.is_fixed or (np.diff(positions) != 1).any():
                terms = self._stepwise(control, positions, self.chosen)
            else:
                ends = positions[0], positions[-1]
                terms = self._continuous(control, ends, self.chosen, whole=True)
            self._controls[control] = terms
            if (number := device_of.get(regulator_key(regulator))) is not None:
                self.positions.setdefault(number, (terms, terms))  # and not a curative copy's
        for operation, number in enumerate(couplings.switches):
            state = [(self.chosen, float(operation in self._tangent.topology))]
            self.positions[number] = state, state

    def _add_other_controls(self) -> None:
        ranges = self._tangent.space.controls
        for control, ends in enumerate(zip(ranges.lower, ranges.upper, strict=True)):
            if control not in self._controls:
                self._controls[control] = self._continuous(control, ends, self.chosen)

    def _add_grid(self) -> None:
        """excess + slopes·(x - centre) <= 0 for each limit, or <= its epigraph for a cost."""
        program, centre, table = self._program, self._tangent.centre, self._tangent.space.rows
        weight = self._tangent.space.problem.objective_weight
        entries = [(at, *term) for at, terms in self._controls.items() for term in terms]
        controls, places, factors = np.array(entries, float).reshape(-1, 3).T
        controls, columns = controls.astype(int), [*places.astype(int).tolist(), self.chosen]

        def linear(value: Floats, slopes: Floats) -> Floats:
            return np.c_[slopes[:, controls] * factors, value - slopes @ centre.controls]

        merit = linear(np.array([centre.smooth_merit]), centre.merit_gradient[None])[0]
        program.add_cost(list(zip(columns, merit.tolist(), strict=True)), 1 / weight)
        rows, excess, slopes = map(np.concatenate, zip(*self._tangent.cuts(), strict=True))
        epigraph = np.append(table.epigraph, len(table.floors))[rows]
        scales = np.append(SCALED_TOLERANCE / table.tolerance, MERIT_SCALE)[rows, None]
        priced = np.unique(epigraph[epigraph >= 0])
        soft = np.unique(rows[(epigraph < 0) & self.alternative.is_elastic])
        floors, prices = np.append(table.floors, 0.0), np.append(table.merit_prices, 1.0) / weight
        slacks = [program.column(floors[at], cost=prices[at]) for at in priced]
        for row in soft:
            per_unit = ELASTIC_VOLTAGE_WEIGHT if table.kind[row] == Kind.VOLTAGE else 1.0
            severity = per_unit * float(table.tolerance[row]) / SCALED_TOLERANCE
            slacks.append(program.column(cost=self._window.prices.infeasible_step * severity))
            self.faults.append((slacks[-1], self._window.prices.infeasible_step * severity))
        relief = np.c_[scales * (epigraph[:, None] == priced), rows[:, None] == soft]
        program.not_above_zero(np.c_[scales * linear(excess, slopes), -relief], columns + slacks)
        # A gen that runs narrows its bus's band to its own.
        for gen, row, narrowing_pu in () if self.alternative.is_elastic else self._tangent.bands:
            band = linear(centre.excess[[row]], centre.sensitivities(np.array([row])))
            band = np.c_[band, narrowing_pu] * SCALED_TOLERANCE / table.tolerance[row]
            program.not_above_zero(band, [*columns, self._is_on[gen]])

    def _add_shares(self) -> None:
        """1 - P/available <= the largest curtailed share, for the units of each priority."""
        for goal, price in self._tangent.weights.shares:
            largest = self._program.column(cost=price)
            for unit in (self._tangent.space.problem.units[term.unit] for term in goal.deviations):
                delivered = times(-1 / unit.p_mw, self.p_mw[unit.key])
                self._program.at_most([(self.chosen, 1.0), *delivered, (largest, -1.0)], 0.0)
