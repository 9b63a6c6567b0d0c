"""The free setpoints, and how they enter the variables of a circuit."""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy.sparse import csr_matrix

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.grid.devices import Remaining
from pp_discrete_opf.grid.problem import PLAUSIBLE_VM_PU, Problem
from pp_discrete_opf.grid.units import UNLIMITED, Range
from pp_discrete_opf.powerflow.circuit import Circuit

Link = tuple[int, float, float]  # variable = factor·control + offset; no control is -1


class Controls:
    """The devices' settings come first, then the continuous controls; all in per unit or steps.

    Attributes:
        kinds: Per control, "p", "q", "position", "vm", "va", "share" for the power of a
            source that is not the first on its node, or the extension's "variable" or "selector".
        levels: The settings at all levels, device after device, from `first_levels` on.
        slopes: dz/dcontrols.
    """

    def __init__(self, problem: Problem, circuit: Circuit) -> None:
        self._problem, self._circuit = problem, circuit
        self._ranges: list[Range] = []
        self.kinds: list[str] = []
        base_mva = problem.network.base_mva
        ranges_mw = {at: problem.units[at].p_range_mw for at in problem.stepwise_units}
        powers = {
            at: self._add("p", (low / base_mva, high / base_mva))
            for at, (low, high) in ranges_mw.items()
        }
        positions = [
            self._add("position", (regulator.positions[0], regulator.positions[-1]))
            for regulator in problem.regulators
        ]
        self.device_count = len(self.kinds)
        counts = np.array([len(device.levels) for device in problem.devices], int)
        self.first_levels = np.cumsum(counts) - counts
        self.device_of = np.repeat(np.arange(len(counts)), counts)
        self.levels = np.array([level for device in problem.devices for level in device.levels])
        self.levels /= problem.setting_scales[self.device_of]
        selectors = [self._add("selector", (0.0, 1.0)) for _ in problem.selectors]
        self.selectors = self.device_count + np.arange(len(selectors))
        self._selected = np.array(
            [self.first_levels[device] + level for device, level in problem.selectors.values()], int
        )
        variables = [
            self._free_within("variable", ends) for ends in problem.extension.variable_bounds
        ]
        self._link(*self._unit_powers(powers), positions, *self._voltages(), variables + selectors)
        self.lower, self.upper = np.array(self._ranges, float).reshape(-1, 2).T

    def __len__(self) -> int:
        return len(self.kinds)

    def _add(self, kind: str, ends: Range) -> Link:
        self.kinds.append(kind)
        self._ranges.append((ends[0], ends[1]))
        return len(self.kinds) - 1, 1.0, 0.0

    def _free_within(self, kind: str, ends: Range, scale: float = 1.0) -> Link:
        low, high = ends[0] / scale, ends[1] / scale
        return self._add(kind, (low, high)) if low < high else (-1, 0.0, low)

    def _unit_powers(self, stepwise: dict[int, Link]) -> tuple[list[Link], list[Link]]:
        problem, base_mva = self._problem, self._problem.network.base_mva
        slacks, sources = (set(by_node.values()) for by_node in self._circuit.holders[0])
        is_elastic, count = problem.intact.elastic_weight > 0, len(problem.unit_nodes)
        p: list[Link] = []
        q: list[Link] = []
        for at, unit in enumerate(problem.units):
            if at in stepwise:
                p.append(stepwise[at])
            elif at in slacks or (unit.is_slack and problem.intact.slack_weights is not None):
                p.append((-1, 0.0, unit.p_mw / base_mva))
            elif unit.is_slack:
                ends = UNLIMITED if is_elastic else unit.p_range_mw
                p.append(self._free_within("share", ends, base_mva))
            elif unit.received_mw is not None:
                p.append(_scaled(p[-1], unit.received_mw[0], unit.received_mw[1] / base_mva))
            else:
                p.append(self._free_within("p", problem.setpoint_range_mw(at), base_mva))
            if unit.q_per_p is not None:
                offset = (unit.q_mvar - unit.q_per_p * unit.p_mw) / base_mva
                q.append(_scaled(p[-1], unit.q_per_p, offset))
            elif unit.vm_pu is None:
                q.append(self._free_within("q", unit.q_range_mvar, base_mva))
            elif at in sources or at >= count or problem.unit_nodes[at] in problem.intact.saturable:
                q.append((-1, 0.0, 0.0))
            else:
                ends, weight = problem.source_q_limits(at)
                q.append(self._free_within("share", UNLIMITED if weight else ends, base_mva))
        return p, q

    def _voltages(self) -> tuple[dict[int, Link], dict[int, Link]]:
        """By node of the intact grid: the magnitudes that sources hold, and the slacks' angles."""
        problem, band = self._problem, self._problem.intact.voltage_limits
        slacks, sources = self._circuit.holders[0]
        magnitudes, angles = {}, {}
        for node in sources:
            ends = (float(band.fixed_pu[node]),) * 2
            if math.isnan(ends[0]):
                band_pu = (band.min_pu[node], band.max_pu[node])
                band_pu = UNLIMITED if problem.intact.elastic_weight else band_pu
                ends = tuple(np.clip(band_pu, *PLAUSIBLE_VM_PU))
            magnitudes[node] = self._free_within("vm", (ends[0], ends[1]))
        for node in slacks:
            present = float(problem.network.reference_angle_rad[node])
            reach = math.pi * (node in problem.free_angles)
            angles[node] = self._free_within("va", (present - reach, present + reach))
        return magnitudes, angles

    def _link(
        self,
        p: list[Link],
        q: list[Link],
        positions: list[Link],
        magnitudes: dict[int, Link],
        angles: dict[int, Link],
        auxiliary: list[Link],
    ) -> None:
        circuit, problem = self._circuit, self._problem
        intact_nodes, nothing = problem.unit_nodes.tolist(), (-1, 0.0, 0.0)
        # What is lost has the setpoint -1, and so finds the last row.
        of_p, of_q, of_positions = (_table([*own, nothing]) for own in (p, q, positions))
        is_source = np.array([unit.vm_pu is not None for unit in problem.units])
        variables, links = [circuit.variables, circuit.selectors], [_table(auxiliary)]
        for at, case in enumerate(problem.cases):
            slacks, sources = circuit.holders[at]
            units, nodes = case.unit_setpoints, circuit.nodes[at]
            # After an outage the first source of a node gives all of its Q.
            q_units = np.where(is_source[units] & (at > 0), -1, units)
            variables += [circuit.p[at], circuit.q[at], circuit.positions[at]]
            links += [of_p[units], of_q[q_units], of_positions[case.regulator_setpoints]]
            variables += [nodes[list(sources)], circuit.node_count + nodes[list(slacks)]]
            links.append(_table([magnitudes[intact_nodes[unit]] for unit in sources.values()]))
            links.append(_table([angles[intact_nodes[unit]] for unit in slacks.values()]))
        variables.append(circuit.saturable.setpoints)
        links.append(_table([magnitudes[intact_nodes[unit]] for unit in circuit.saturable.units]))
        is_known = np.ones(circuit.size, bool)
        is_known[circuit.unknowns] = False
        targets = np.concatenate(variables)
        control, factors, offsets = np.concatenate(links)[is_known[targets]].T
        self.variables, self._offsets = targets[is_known[targets]], offsets[:, None]
        self._control, self._factors = control.astype(int), factors[:, None]
        self.fixed_variables = self.variables[self._control < 0]
        order = np.flatnonzero(self._control >= 0)
        entries = (factors[order], (self.variables[order], self._control[order]))
        self.slopes = csr_matrix(entries, (circuit.size, len(self)))
        # A control is read back from the first variable that equals it.
        self.first_variables = np.zeros(len(self), int)
        equal = order[(factors[order] == 1) & (offsets[order] == 0)][::-1]
        self.first_variables[self._control[equal]] = self.variables[equal]

    def write(self, z: Floats, controls: Floats) -> Floats:
        """A copy of the point `z` for each column of `controls`, with all setpoints set."""
        points = np.repeat(z[:, None], controls.shape[1], axis=1)
        padded = np.concatenate([controls, np.zeros((1, controls.shape[1]))])
        points[self.variables] = self._factors * padded[self._control] + self._offsets
        return points

    def read(self, z: Floats) -> Floats:
        return z[self.first_variables]

    def bounds(self, remaining: Remaining) -> tuple[Floats, Floats]:
        """Each setting between its lowest and highest level, and the others' selectors at 0."""
        lower, upper = self.lower.copy(), self.upper.copy()
        for bounds, end in ((lower, 0), (upper, -1)):
            ends = np.array([levels[end] for levels in remaining], int)
            bounds[: self.device_count] = self.levels[self.first_levels + ends]
        for control, (device, level) in zip(
            self.selectors, self._problem.selectors.values(), strict=True
        ):
            upper[control] = level in remaining[device]
            lower[control] = upper[control] * (len(remaining[device]) == 1)
        return lower, upper

    def set_levels(self, controls: Floats, levels: Ints, columns: Ints) -> None:
        """In each of these columns of `controls`, put a device on one of `self.levels`."""
        controls[self.device_of[levels], columns] = self.levels[levels]
        is_same_device = self.device_of[self._selected, None] == self.device_of[levels]
        selectors, places = np.nonzero(is_same_device)
        is_chosen = self._selected[selectors] == levels[places]
        controls[self.selectors[selectors], columns[places]] = is_chosen

    def level_effects(self, slopes: Floats, controls: Floats, levels: Ints) -> Floats:
        """Per row of slopes by the controls, the change if a device alone takes each level."""
        devices = self.device_of[levels]
        effects = slopes[:, devices] * (self.levels[levels] - controls[devices])
        if len(self.selectors):
            moves = (self._selected[:, None] == levels) - controls[self.selectors, None]
            is_same_device = self.device_of[self._selected, None] == devices
            effects += slopes[:, self.selectors] @ (moves * is_same_device)
        return effects

    def interpolate_selectors(self, z: Floats) -> None:
        """Let the two levels next to each setting make it up."""
        settings = self.read(z)
        for variable, level in zip(self._circuit.selectors, self._selected, strict=True):
            device = self.device_of[level]
            siblings = np.flatnonzero(self.device_of == device)
            z[variable] = np.interp(settings[device], self.levels[siblings], siblings == level)


def _table(links: list[Link]) -> Floats:
    return np.fromiter(itertools.chain.from_iterable(links), float).reshape(-1, 3)


def _scaled(link: Link, factor: float, offset: float) -> Link:
    return link[0], factor * link[1], factor * link[2] + offset
