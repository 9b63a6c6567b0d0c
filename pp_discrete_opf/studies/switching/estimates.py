"""What topologies are worth, from their power flows at a neighbour's setpoints and prices."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.grid.problem import State
from pp_discrete_opf.grid.switches import Topology
from pp_discrete_opf.powerflow.stacks import Flows, switched_flows
from pp_discrete_opf.reduced.rows import Kind
from pp_discrete_opf.reduced.space import Point
from pp_discrete_opf.results.prices import node_prices
from pp_discrete_opf.scenario.cases import Cases, first_points
from pp_discrete_opf.scenario.wiring import Wiring
from pp_discrete_opf.security.states import GridState, StagedCases
from pp_discrete_opf.studies.switching.relaxations import VIOLATION_PRICE, Relaxed

# A limit that does not bind yet has no price. Removing 0.1 pu is taken to need 1 pu of power.
_POWER_PER_VOLTAGE = 10.0
# For the moves around one topology, over all their power flows: the time of about 25 runpp.
_MOST_ESTIMATED_NODES = 200_000
_FEWEST_ESTIMATED = 100  # those of a few rings


def estimate(
    cases: StagedCases, topologies: Sequence[Topology], near: Relaxed
) -> tuple[Floats, Floats]:
    """Each one's value, and its value if the limits that it newly violates were lifted.

    At `near`'s setpoints, the change of the Lagrangian is the first-order change of the optimum.
    """
    scale, point = cases.problem.objective_scale, near.point
    staged = [cases.at(grid_state.stage) for grid_state in near.states]
    flows = [
        _flows(cases, topologies, grid_state, state) for grid_state, state in near.states.items()
    ]
    violation = np.sum(list(map(Flows.violation, flows, staged)), axis=0)
    converged, lifted = np.isfinite(violation), np.zeros(len(topologies))
    if point is not None:
        space, values = point.space, _quantities(near, point, flows, staged)
        excess = space.rows.matrix @ values + space.rows.constants[:, None]
        is_power = np.isin(space.rows.kind, (Kind.P, Kind.Q))
        violation += (excess - space.rows.tolerance[:, None])[is_power].clip(0).sum(axis=0)
        rows, prices = near.prices
        lifted += near.value if near.is_feasible else point.cost
        lifted += space.quadratic.value(values, True) - space.quadratic.value(point.values, True)
        lifted += prices @ (excess[rows] - point.excess[rows, None])
    if point is not None and near.is_feasible and len(point.controls):
        to_move_pu = np.max(list(map(_to_move_pu, flows, staged)), axis=0)
        value = lifted + scale * to_move_pu
    else:
        value = lifted + VIOLATION_PRICE * scale * np.where(violation > 0, 1 + violation, 0.0)
    lifted = lifted if near.is_feasible else value
    return np.where(converged, value, np.inf), np.where(converged, lifted, np.inf)


def most_estimated(near: Relaxed) -> int | None:
    """Of the moves around a topology; None if it has no prices to choose them by."""
    if near.point is None or not len(near.prices[0]):
        return None
    return max(_FEWEST_ESTIMATED, _MOST_ESTIMATED_NODES // near.point.space.circuit.node_count)


def by_price_spread(
    wiring: Wiring, topologies: set[Topology], parent: Topology, near: Relaxed
) -> list[Topology]:
    """First those whose operations lie between the most unlike nodal prices.

    A move gains by leading power from where it is cheap to where it is dear.
    """
    point = near.point
    assert point is not None
    circuit = point.space.circuit
    prices = node_prices(point, *near.prices)[:, 0]
    # A coupler lies within a node, so the prices at the far ends of its branches count as well.
    lowest, highest = (
        np.tile(np.append(prices, np.inf), (2, 1)),
        np.tile(np.append(prices, -np.inf), (2, 1)),
    )
    is_on = np.repeat(np.concatenate([network.is_on for network in circuit.networks]), 2)
    ends, far_ends = circuit.near[is_on], circuit.near.reshape(-1, 2)[:, ::-1].ravel()[is_on]
    np.minimum.at(lowest[1], ends, prices[far_ends])
    np.maximum.at(highest[1], ends, prices[far_ends])
    # By case and point; an unsupplied point has no price.
    places = np.array(
        [np.append(own, -1)[nodes] for own, nodes in zip(circuit.nodes, near.nodes, strict=True)]
    )
    points_of: dict[int, list[int]] = defaultdict(list)
    for edge, at in zip(wiring.row_edges.tolist(), wiring.row_operations.tolist(), strict=True):
        points_of[at] += [wiring.starts[edge], wiring.ends[edge]] * (edge >= 0)

    def spread(topology: Topology) -> float:
        nodes = places[:, [point for at in topology ^ parent for point in points_of[at]]]
        top = highest[:, nodes].max(axis=2, initial=-np.inf)
        bottom = lowest[:, nodes].min(axis=2, initial=np.inf)
        return float((top - bottom).clip(0).sum())

    return sorted(topologies, key=lambda topology: (-spread(topology), sorted(topology)))


def uncurtailed_violations(
    cases: StagedCases, topologies: Sequence[Topology], near: Relaxed
) -> Floats:
    """With every unit back at its present power."""
    present, total = cases.problem.present_state(None), np.zeros(len(topologies))
    for grid_state, state in near.states.items():
        uncurtailed = replace(state, p_mw=present.p_mw, q_mvar=present.q_mvar)
        total += _flows(cases, topologies, grid_state, uncurtailed).violation(
            cases.at(grid_state.stage)
        )
    return total


def _flows(
    cases: StagedCases, topologies: Sequence[Topology], grid_state: GridState, state: State
) -> Flows:
    scenarios = [grid_state.scenario(topology) for topology in topologies]
    return switched_flows(cases.at(grid_state.stage), scenarios, cases.problem, state)


def _to_move_pu(flows: Flows, cases: Cases) -> Floats:
    """About how much power must move to remove the worst violation."""
    return np.maximum(
        (flows.overloads(cases) * cases.by_point.flow_limits.limit_pu).max(axis=1, initial=0.0),
        _POWER_PER_VOLTAGE * flows.voltage_excess_pu(cases).max(axis=1),
    )


def _quantities(
    near: Relaxed, point: Point, flows: Sequence[Flows], staged: Sequence[Cases]
) -> Floats:
    """The flows as the quantities of `point`, a column each, so that its rows apply to them."""
    circuit, quantities = point.space.circuit, point.space.quantities
    z = np.repeat(point.z[:, None], len(flows[0].converged), axis=1)
    sources = list(point.space.problem.sources)
    for at, (found, nodes) in enumerate(zip(flows, near.nodes, strict=True)):
        places = circuit.nodes[at]
        vm_pu = found.vm_pu[:, first_points(nodes, len(places))].T
        z[places] = np.where(np.isnan(vm_pu), z[places], vm_pu)
        z[circuit.p[at, sources]] = found.p_pu[:, sources].T
        z[circuit.q[at, sources]] = found.q_pu[:, sources].T
    z[circuit.imbalances] = np.hstack([found.imbalance_pu for found in flows]).T
    values = quantities.values(z)
    pairs = zip(flows, staged, strict=True)
    loadings = np.nan_to_num(
        np.hstack([found.loadings(cases.by_point.flow_limits) for found, cases in pairs])
    ).T
    values[quantities.first_loadings[0] : quantities.first_loadings[-1]] = loadings
    values[quantities.losses] = flows[0].losses_pu
    return values
