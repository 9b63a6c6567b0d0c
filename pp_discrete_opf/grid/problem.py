"""Everything that the optimisation needs to know of a net, read once."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Complexes, Floats, Ints
from pp_discrete_opf.cache import Cache
from pp_discrete_opf.grid import limits, slacks
from pp_discrete_opf.grid.case import Case, saturable_nodes, sources_by_node
from pp_discrete_opf.grid.columns import Cells
from pp_discrete_opf.grid.costs import objective_name, priced_elements, read_objective
from pp_discrete_opf.grid.curves import CapabilityCurve
from pp_discrete_opf.grid.devices import Device, regulator_device, unit_device
from pp_discrete_opf.grid.extension import Extension, Selector
from pp_discrete_opf.grid.network import Network, fixed_demand_mva, read_network, xward_sources
from pp_discrete_opf.grid.objective import Cost, Objective
from pp_discrete_opf.grid.q_control import QControl
from pp_discrete_opf.grid.regulators import Regulator, read_regulators
from pp_discrete_opf.grid.rules import with_rules
from pp_discrete_opf.grid.storage import with_curative_energy
from pp_discrete_opf.grid.unit_reading import read_units
from pp_discrete_opf.grid.units import UNLIMITED, Range, Unit
from pp_discrete_opf.options import FlowLimit, Options
from pp_discrete_opf.tables.rows import Row

# As a share of the objective's scale: above solver noise, and far below any real difference.
TIE_BREAK_PER_STEP = 1e-6
# Where limits may be exceeded, 0.01 pu of voltage weighs as much as 10 % of overload.
ELASTIC_VOLTAGE_WEIGHT = 10.0
# Keeps a search off the collapsed solutions of the AC equations where no limit does.
PLAUSIBLE_VM_PU = (0.3, 2.0)
# So small that violations come first, and large enough to choose among equal ones.
_OBJECTIVE_BESIDE_VIOLATIONS = 1e-4


@dataclass(frozen=True)
class State:
    """An operating point: node voltages, the units' powers, and the regulators' positions."""

    voltage_pu: Complexes
    p_mw: Floats
    q_mvar: Floats
    positions: Floats
    vm_set_pu: Floats  # per unit, a source's setpoint. One at its Q limit has another voltage.
    variables: tuple[float, ...] = ()  # those of the extension


@dataclass(frozen=True, eq=False)
class Problem:
    cases: tuple[Case, ...]  # the intact grid, then the outages that are constraints
    units: tuple[Unit, ...]  # the net's, then curative copies
    regulators: tuple[Regulator, ...]  # likewise
    devices: tuple[Device, ...]  # the stepwise units in their order, then the regulators
    bus_demand_mva: Complexes  # per row of net.bus, of all that is no unit
    objective: Objective
    flow_limit: FlowLimit
    free_angles: tuple[int, ...] = ()  # the slack nodes whose angle is a setpoint
    extension: Extension = field(default_factory=Extension)
    # Circuits and compiled models, shared by all problems of a study.
    cache: Cache = field(default_factory=lambda: Cache(12))

    @property
    def intact(self) -> Case:
        return self.cases[0]

    @property
    def network(self) -> Network:
        return self.intact.network

    @property
    def unit_nodes(self) -> Ints:
        return self.intact.unit_nodes

    @cached_property
    def stepwise_units(self) -> list[int]:
        return [at for at, unit in enumerate(self.units) if unit.levels_mw]

    @cached_property
    def setting_scales(self) -> Floats:
        """Per device, its setting in MW or steps when the model's variable is 1."""
        powers = [self.network.base_mva] * len(self.stepwise_units)
        return np.array(powers + [1.0] * len(self.regulators))

    @cached_property
    def selectors(self) -> dict[Selector, tuple[int, int]]:
        """Device and level of the selectors that do more than bound a setting.

        Those are all of each device that the extension names one of.
        """
        named = {symbol[:2] for symbol in self.extension.symbols if isinstance(symbol, Selector)}
        return {
            Selector(device.table, device.element, setting): (number, level)
            for number, device in enumerate(self.devices)
            if (device.table, device.element) in named and not device.is_curative_copy
            for level, setting in enumerate(device.levels)
        }

    @cached_property
    def objective_scale(self) -> float:
        """The objective's value that the solvers see as 1."""
        base_mva = self.network.base_mva
        return base_mva * self.objective.typical_price(base_mva)

    @property
    def is_elastic(self) -> bool:
        return any(case.elastic_weight for case in self.cases)

    @property
    def objective_weight(self) -> float:
        """From the user's unit to the merit that ranks points, in which violations come first."""
        return (_OBJECTIVE_BESIDE_VIOLATIONS if self.is_elastic else 1.0) / self.objective_scale

    def elastic(self) -> Problem:
        """The problem of violating the limits least. Those that had to hold weigh the most."""
        weight = 100.0 if self.is_elastic else 1.0
        cases = [replace(case, elastic_weight=case.elastic_weight or weight) for case in self.cases]
        if len(cases) > 1:
            cases[0] = replace(cases[0], elastic_weight=max(100.0, cases[0].elastic_weight))
        return replace(self, cases=tuple(cases))

    @property
    def running_costs(self) -> list[Cost]:
        return [cost for cost in self.objective.costs if not self.units[cost.unit].is_off]

    def voltage_targets(self) -> list[tuple[int, float]]:
        """The node and target of each supplied bus, under the objective that has them."""
        pairs = zip(
            self.network.bus_nodes.tolist(), self.objective.voltage_targets_pu, strict=False
        )
        return [(node, target_pu) for node, target_pu in pairs if node >= 0]

    def setpoint_range_mw(self, at: int) -> Range:
        """The limits of a gen with a slack weight hold for what it delivers, not its setpoint."""
        unit, weights = self.units[at], self.intact.slack_weights
        is_weighted = weights is not None and at < len(weights) and weights[at] > 0
        is_free = unit.is_dispatched and not unit.levels_mw
        low, high = unit.p_range_mw
        room_mw = high - low if is_weighted and is_free and high > low else 0.0
        return low - room_mw, high + room_mw

    def source_q_limits(self, at: int) -> tuple[Range, float]:
        """A source's range of Q in the intact grid, and the price at which it may be exceeded.

        Limits that `runpp` enforces cannot be, and those that it saturates at need no constraint.
        """
        unit, intact = self.units[at], self.intact
        saturates = at < len(self.unit_nodes) and self.unit_nodes[at] in intact.saturable
        weight = 0.0 if unit.saturation else intact.elastic_weight
        return UNLIMITED if saturates else unit.q_range_mvar, weight

    def curve_limits(self) -> Iterator[tuple[int, CapabilityCurve, float]]:
        """Each unit whose capability curve is a constraint, and the price of exceeding it."""
        for at, unit in enumerate(self.units):
            if unit.curve is None or unit.has_q_at_levels:
                continue
            is_enforced = unit.saturation == unit.curve
            if at < len(self.unit_nodes):
                is_physics = is_enforced and self.unit_nodes[at] in self.intact.saturable
            else:  # after an outage, only a Q that is chosen has limits
                is_physics = unit.vm_pu is not None or unit.q_control is not None
            if not is_physics:
                yield at, unit.curve, 0.0 if is_enforced else self.intact.elastic_weight

    def with_present_curves(self) -> Problem:
        """Those that `runpp` reads as long as no setpoint has reset a gen's scaling."""
        if not any(unit.present_saturation for unit in self.units):
            return self
        units = tuple(
            replace(
                unit, saturation=unit.present_saturation or unit.saturation, present_saturation=None
            )
            for unit in self.units
        )
        return replace(self, units=units)

    def as_it_stands(self) -> Problem:
        """With taps, shunts and curves as `runpp` reads the net, which no setpoint may give."""
        if (standing := self.with_present_curves()) is not self:
            return standing.as_it_stands()
        if all(
            len(set(regulator.present)) == 1 and regulator.present[0] in regulator.knots
            for regulator in self.regulators
        ):
            return self
        intact = replace(self.intact, regulator_setpoints=np.arange(0))
        return replace(
            self, cases=(intact,), regulators=(), devices=self.devices[: len(self.stepwise_units)]
        )

    @cached_property
    def first_uses(self) -> tuple[Ints, Ints]:
        """Per unit, the first case in which its setpoint holds, and its place there."""
        return _first_uses([case.unit_setpoints for case in self.cases])

    @cached_property
    def first_regulator_uses(self) -> tuple[Ints, Ints]:
        return _first_uses([case.regulator_setpoints for case in self.cases])

    def present_state(self, voltage_pu: Complexes | None) -> State:
        """The present setpoints, at the given voltages or at flat ones."""
        if voltage_pu is None:
            vm_pu = np.mean([unit.vm_pu for unit in self.units if unit.vm_pu is not None])
            voltage_pu = vm_pu * np.exp(1j * self.network.flat_angles_rad)
        fixed_pu = self.intact.voltage_limits.fixed_pu[self.unit_nodes]
        setpoints_pu = [np.nan if unit.vm_pu is None else unit.vm_pu for unit in self.units]
        return State(
            voltage_pu,
            np.array([unit.p_mw for unit in self.units]),
            np.array([unit.q_mvar for unit in self.units]),
            np.array([regulator.present[0] for regulator in self.regulators]),
            np.where(np.isnan(fixed_pu), setpoints_pu[: len(fixed_pu)], fixed_pu),
        )

    @property
    def has_q_controls(self) -> bool:
        return any(unit.q_control for unit in self.units)

    @cached_property
    def sources(self) -> tuple[int, ...]:
        """Which of the net's units hold a voltage; that changes as gens are switched."""
        return tuple(at for at in range(len(self.unit_nodes)) if self.units[at].vm_pu is not None)

    def optimised_elements(self) -> set[tuple[str, int]]:
        rows = (row for regulator in self.regulators for row in regulator.rows)
        regulated = {(row.element_table, row.element) for row in rows}
        return regulated | {unit.key for unit in self.units if unit.controllable}

    def present_is_best(self) -> bool:
        """If it keeps the limits: whether no move gains and no setpoint is forbidden."""
        if not self.objective.prefers_present_state or self.extension.needs_a_solve:
            return False
        return all(
            unit.p_range_mw[0] <= unit.p_mw <= unit.p_range_mw[1]
            and unit.present_saturation is None  # its setpoint resets the scaling
            and (not unit.levels_mw or unit.p_mw in unit.levels_mw)
            for unit in self.units
            if unit.is_dispatched
        ) and all(0 in device.moves for device in self.devices)


def _first_uses(setpoints: Sequence[Ints]) -> tuple[Ints, Ints]:
    """The intact grid has the first setpoints in their order, and each copy is in one case."""
    count, stacked = len(setpoints[0]), np.array(setpoints)
    cases, places = np.nonzero(stacked >= count)
    order = np.argsort(stacked[cases, places])
    return np.r_[np.zeros(count, int), cases[order]], np.r_[np.arange(count), places[order]]


def read_problem(
    net: pandapowerNet,
    rows: Sequence[Row],
    options: Options,
    runpp_arguments: Mapping[str, Any],
    *,
    as_units: Collection[tuple[str, int]] = (),
    q_controls: Mapping[int, QControl] | None = None,
    same_grid: Problem | None = None,
) -> Problem:
    """Read a net that `runpp` has converted. From `same_grid` it differs in bus powers alone.

    `as_units` are kept apart from the fixed demand even if they are not controllable.
    """
    network = same_grid.network if same_grid else read_network(net)

    name = objective_name(net, options.objective)
    units = read_units(
        net,
        network.node_of_bus,
        rows,
        priced={*as_units, *(priced_elements(net) if name == "cost" else ())},
        cap_at_available=name == "curtailment",
        runpp_arguments=runpp_arguments,
        q_controls=q_controls,
    )
    read, hours = Cells(net), options.curative_minutes / 60
    if options.nminus1_cases is not None:
        units = [with_curative_energy(u, read, hours) if u.table == "storage" else u for u in units]
    objective, units = read_objective(net, name, units)
    objective = with_rules(net, objective, units, options.sharing)
    for element in xward_sources(net):
        vm_pu = float(net.xward.vm_pu.at[element])
        units.append(Unit("xward", element, -1, 0.0, 0.0, (0.0, 0.0), vm_pu=vm_pu))
    demand_mva = fixed_demand_mva(net, (unit.key for unit in units))
    if same_grid:
        intact, regulators = same_grid.intact, same_grid.regulators
    else:
        regulators = tuple(read_regulators(net, network, rows))
        weights = (
            slacks.read_weights(net, units) if runpp_arguments.get("distributed_slack") else None
        )
        intact = read_case(net, network, units, len(regulators), options.flow_limit, weights)
        limits.refuse_empty_bands(intact.voltage_limits)
    units, free_angles = slacks.dispatch(net, intact, units, objective, demand_mva)
    return Problem(
        cases=(intact,),
        units=tuple(units),
        regulators=regulators,
        devices=(
            *(unit_device(net, unit, network.base_mva) for unit in units if unit.levels_mw),
            *(regulator_device(net, regulator) for regulator in regulators),
        ),
        bus_demand_mva=demand_mva,
        objective=objective,
        flow_limit=options.flow_limit,
        free_angles=free_angles,
    )


def read_case(
    net: pandapowerNet,
    network: Network,
    units: Sequence[Unit],
    regulator_count: int,
    flow_limit: FlowLimit,
    slack_weights: Floats | None,
) -> Case:
    """The intact grid of a converted net."""
    xward_nodes, node_of_bus = xward_sources(net), network.node_of_bus
    unit_nodes = np.array(
        [
            xward_nodes.get(unit.element, -1)
            if unit.table == "xward"
            else node_of_bus.get(unit.bus, -1)
            for unit in units
        ]
    )
    sources = sources_by_node([at for at, unit in enumerate(units) if unit.vm_pu], unit_nodes)
    band = limits.read_voltage_limits(net, network, units, sources)
    return Case(
        network,
        unit_nodes,
        band,
        limits.read_flow_limits(net, network, flow_limit),
        unit_setpoints=np.arange(len(units)),
        regulator_setpoints=np.arange(regulator_count),
        intact_nodes=np.arange(network.node_count),
        sources=sources,
        saturable=saturable_nodes(units, sources, band.fixed_pu),
        slack_weights=slack_weights,
    )


def stored_state(net: pandapowerNet, problem: Problem) -> State | None:
    """The present setpoints at the voltages in `net.res_bus`, or None if it has none."""
    if not len(net.res_bus):
        return None
    state, network = problem.present_state(None), problem.network
    stored = net.res_bus.reindex(list(network.node_of_bus))
    voltage_pu = (stored.vm_pu * np.exp(1j * np.deg2rad(stored.va_degree))).to_numpy()
    if not np.isfinite(voltage_pu).all():
        return None
    state.voltage_pu[list(network.node_of_bus.values())] = voltage_pu
    return state
