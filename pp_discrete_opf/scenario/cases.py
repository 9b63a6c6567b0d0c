"""A scenario as arrays for our solver, derived from the wiring without pandapower."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Bools, Complexes, Floats, Ints
from pp_discrete_opf.cache import Cache
from pp_discrete_opf.grid.case import Case, saturable_nodes, sources_by_node
from pp_discrete_opf.grid.checks import LOAD_SHARE_COLUMNS
from pp_discrete_opf.grid.columns import flags, numbers
from pp_discrete_opf.grid.limits import read_voltage_limits, refuse_empty_bands
from pp_discrete_opf.grid.network import matching_nodes, shunt_admittance_mva
from pp_discrete_opf.grid.problem import Problem, State, read_case
from pp_discrete_opf.scenario.scenario import Element, Scenario
from pp_discrete_opf.scenario.wiring import Wiring


class Cases:
    """Branches, flow limits and units keep their numbers in all scenarios; nodes do not.

    A scenario's gens and values are those of `problem`, which was read from the wiring's net.

    Attributes:
        by_point: The units, and the limits of buses and branches, on the wiring's own points.
    """

    def __init__(
        self, wiring: Wiring, problem: Problem, limits: pandapowerNet | None = None
    ) -> None:
        """`limits` is the wiring's net with other limits, such as those after an outage."""
        self.wiring, self.problem, self._limits = (
            wiring,
            problem,
            wiring.net if limits is None else limits,
        )
        network, units = wiring.network, problem.units
        whole = read_case(
            self._limits,
            network,
            units,
            len(problem.regulators),
            problem.flow_limit,
            problem.intact.slack_weights,
        )
        refuse_empty_bands(whole.voltage_limits)
        self.by_point = replace(
            whole, voltage_limits=read_voltage_limits(self._limits, network, units, {})
        )
        self._has_shunt, self._sources = np.flatnonzero(network.shunt_pu), Cache(4)
        self._units_of: dict[Element, list[int]] = {}
        for at, unit in enumerate(units):
            self._units_of.setdefault(unit.key, []).append(at)

    @cached_property
    def present_nodes(self) -> Ints:
        """Per point, its node in the problem's own network; -1 if it has none."""
        nodes = self.wiring.layouts([Scenario()]).nodes[0]
        matches = matching_nodes(self.wiring.network, self.problem.network)
        if self.wiring.network is self.problem.network:
            matches = np.arange(len(matches))
        by_node = np.full(nodes.max() + 2, -1)
        known = np.flatnonzero((matches >= 0) & (nodes[:-1] >= 0))
        by_node[nodes[known]] = matches[known]
        return by_node[nodes]

    def state_by_point(self, state: State) -> State:
        """From one of the problem. What is dead there starts at no load."""
        return replace(
            state,
            voltage_pu=at_points(
                self.present_nodes, state.voltage_pu, self.wiring.flat_voltages_pu
            ),
        )

    def case(self, scenario: Scenario, intact_nodes: Ints | None = None) -> tuple[Case, Ints]:
        """With all its limits, and each point's node in it. The scenario must have a slack.

        After an outage, nodes keep the numbers that their points have in `intact_nodes`.
        """
        layout = self.wiring.layouts([scenario])
        nodes, count = layout.nodes[0], layout.nodes.max() + 1
        rank, origins = np.arange(count), np.arange(count)
        if intact_nodes is not None:
            nodes, rank, origins = _renumbered(nodes, intact_nodes)
        case = self.for_power_flow(scenario, layout.is_live[0], nodes, rank)
        band = read_voltage_limits(self._limits, case.network, self.problem.units, case.sources)
        flows, shares = case.flow_limits, case.network.circuit_shares
        left = [shares.get(branch, 1.0) for branch in flows.branch.tolist()] if shares else 1.0
        fixed_pu = band.fixed_pu if intact_nodes is None else None
        return replace(
            case,
            voltage_limits=band,
            flow_limits=replace(flows, limit_pu=flows.limit_pu * left),
            intact_nodes=origins,
            saturable=saturable_nodes(self.problem.units, case.sources, fixed_pu),
        ), nodes

    def for_power_flow(
        self, scenario: Scenario, is_live: Bools, nodes: Ints, rank: Ints | None = None
    ) -> Case:
        """From one row of `Layouts`. Its limits are still those by point."""
        wiring, whole, problem = self.wiring, self.wiring.network, self.problem
        rank = np.arange(nodes.max() + 1) if rank is None else rank
        count, is_on = len(rank), is_live[: wiring.branch_count]
        points = first_points(nodes, count)
        slacks = wiring.slack_points[is_live[len(is_live) - len(wiring.slack_points) :]]
        is_reference, angles_rad = np.zeros(count, bool), np.zeros(count)
        is_reference[nodes[slacks]], angles_rad[nodes[slacks]] = (
            True,
            whole.reference_angle_rad[slacks],
        )
        shares, admittance_pu = wiring.failure(scenario.failed).circuit_shares, whole.admittance_pu
        if shares:
            admittance_pu = admittance_pu.copy()
            admittance_pu[list(shares)] *= np.array(list(shares.values()))[:, None]
        bus_nodes = nodes[whole.bus_nodes]  # -1 finds the root, which is no node
        network = replace(
            whole,
            bus_nodes=bus_nodes,
            node_kv=whole.node_kv[points],
            elimination_rank=rank,
            is_supplied=points >= 0,
            is_on=is_on,
            is_reference=is_reference,
            reference_angle_rad=angles_rad,
            shunt_pu=self._shunts_pu(scenario, nodes, count),
            zip_shares=self._zip_shares(scenario, bus_nodes, count),
            from_node=nodes[whole.from_node] * is_on,
            to_node=nodes[whole.to_node] * is_on,
            admittance_pu=admittance_pu,
            circuit_shares=shares,
        )
        unit_nodes, regulators = nodes[self.by_point.unit_nodes], self.by_point.regulator_setpoints
        for element in scenario.failed:
            unit_nodes[self._units_of.get(element, [])] = -1
            if element[0] == "shunt":
                has_failed = [
                    (r.rows[0].element_table, r.rows[0].element) == element
                    for r in problem.regulators
                ]
                regulators = np.where(has_failed, -1, regulators)
        sources, saturable = self._sources_at(unit_nodes)
        return replace(
            self.by_point,
            network=network,
            unit_nodes=unit_nodes,
            unit_setpoints=np.where(unit_nodes >= 0, self.by_point.unit_setpoints, -1),
            regulator_setpoints=regulators,
            intact_nodes=np.zeros(count, int),
            sources=sources,
            saturable=saturable,
        )

    def _sources_at(self, unit_nodes: Ints) -> tuple[dict[int, list[int]], tuple[int, ...]]:
        """Most outages leave every unit on its node."""

        def read() -> tuple[dict[int, list[int]], tuple[int, ...]]:
            sources = sources_by_node(self.problem.sources, unit_nodes)
            return sources, saturable_nodes(self.problem.units, sources)

        return self._sources.get(unit_nodes.tobytes(), read)

    def _shunts_pu(self, scenario: Scenario, nodes: Ints, count: int) -> Complexes:
        net, whole = self.wiring.net, self.wiring.network
        shunts_pu = np.zeros(count + 1, complex)  # one more place takes what is not supplied
        np.add.at(shunts_pu, nodes[self._has_shunt], whole.shunt_pu[self._has_shunt])
        for shunt in (element for table, element in scenario.failed if table == "shunt"):
            point = whole.bus_nodes[net.bus.index.get_loc(net.shunt.bus.at[shunt])]
            shunts_pu[nodes[point]] -= shunt_admittance_mva(net, shunt) / whole.base_mva
        return shunts_pu[:-1]

    @cached_property
    def _zip_loads(self) -> tuple[Ints, Floats, Ints] | None:
        """Per load its row in net.bus, and whether it is on with its shares; then runpp's order."""
        net = self.wiring.net
        if not net._options["voltage_depend_loads"]:
            return None
        shares = [numbers(net, "load", column, 0.0) / 100 for column in LOAD_SHARE_COLUMNS]
        terms = (
            np.column_stack([np.ones(len(net.load)), *shares])
            * flags(net, "load", "in_service", True)[:, None]
        )
        return (
            net.bus.index.get_indexer(net.load.bus),
            terms,
            net.bus.index.get_indexer(list(set(net.load.bus))),
        )

    def _zip_shares(self, scenario: Scenario, bus_nodes: Ints, count: int) -> Floats:
        """runpp takes the mean over a bus's loads, and of fused buses the one that it sees last."""
        shares = np.zeros((count + 1, 4))
        if self._zip_loads is not None:
            bus_rows, terms, order = self._zip_loads
            has_failed = self.wiring.net.load.index.isin(
                [at for table, at in scenario.failed if table == "load"]
            )
            sums = np.zeros((len(bus_nodes), terms.shape[1]))
            np.add.at(sums, bus_rows[~has_failed], terms[~has_failed])
            order = order[sums[order, 0] > 0]
            shares[bus_nodes[order]] = sums[order, 1:] / sums[order, :1]
        return shares[:-1]


def _renumbered(nodes: Ints, intact_nodes: Ints) -> tuple[Ints, Ints, Ints]:
    """Per point its new node; per new node its place in the elimination, and its intact node.

    What is lost stays as a dead node, and what an outage splits off comes after the others.
    """
    count, supplied = intact_nodes.max() + 1, np.flatnonzero(nodes >= 0)
    origins = np.full(nodes.max() + 1, -1)
    np.maximum.at(origins, nodes[supplied], intact_nodes[supplied])
    is_new = np.ones(len(origins), bool)
    is_new[np.unique(origins, return_index=True)[1]] = False
    is_new |= origins < 0
    renumbered = np.where(is_new, count - 1 + is_new.cumsum(), origins)
    places = np.full(count + is_new.sum(), len(origins))
    places[renumbered] = np.arange(len(origins))
    rank = np.argsort(np.argsort(places, kind="stable"))
    return np.append(renumbered, -1)[nodes], rank, np.r_[np.arange(count), origins[is_new].clip(0)]


def first_points(nodes: Ints, count: int | None = None) -> Ints:
    """Per node, the first of the points that are fused into it; -1 if it is dead."""
    points = np.full(1 + (nodes.max() + 1 if count is None else count), -1)
    points[nodes[::-1]] = np.arange(len(nodes) - 1, -1, -1)
    return points[:-1]


def at_points(nodes: Ints, voltage_pu: Complexes, other_pu: Complexes) -> Complexes:
    """Node voltages by point, and `other_pu` where a point has no node."""
    return np.where(nodes >= 0, voltage_pu[nodes], other_pu)
