"""Re-supply against enumeration by `runpp`, and every plan replayed with pandapower alone."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pytest
from helpers import bus, cable, empty_net, keeps_limits, runpp, solve
from pandapower.topology import create_nxgraph, unsupplied_buses

import pp_discrete_opf as ppd


def grid(closed, opened, loads_mw, lengths_km=2.0, both_ends=False):
    """Cables between 20 kV buses, fed at bus 0. Each has a switch at its far end."""
    net = empty_net()
    for _ in range(len(loads_mw) + 1):
        bus(net)
    pp.create_ext_grid(net, 0)
    pp.create_loads(net, net.bus.index[1:], loads_mw, 0.2 * np.array(loads_mw))
    pairs = [*closed, *opened]
    for (start, end), length_km in zip(pairs, np.resize(lengths_km, len(pairs)), strict=True):
        line = cable(net, start, end, length_km)
        pp.create_switch(net, end, line, "l", closed=(start, end) in closed)
        if both_ends:
            pp.create_switch(net, start, line, "l")
    return net


def ring(loads_mw=(3.0, 3.0, 3.0, 3.0), **options):
    """Two feeders of two buses each, with an open point between their ends."""
    return grid([(0, 1), (1, 2), (0, 3), (3, 4)], [(2, 4)], loads_mw, **options)


def three_feeders(seed, with_extras=True):
    """Heavily loaded, so that a dead feeder has to be split, or room be made for it."""
    random = np.random.default_rng(seed)
    closed = [(0, 1), (1, 2), (int(random.integers(1, 3)), 3), (0, 4), (4, 5), (0, 6), (6, 7)]
    opened = [(3, 5), [(2, 7), (5, 7), (1, 7)][seed % 3]]
    net = grid(closed, opened, random.uniform(0.8, 4.0, 7).round(2), random.uniform(0.5, 4.5, 9))
    if with_extras and seed % 2:
        net.load["supply_priority"] = random.integers(0, 2, 7)
        pp.create_sgen(net, 3, 1.5)
    net.bus["min_vm_pu"], net.bus["min_vm_nminus1_pu"] = 0.9, 0.95
    return net


def after_fault(net, line, operated=()):
    net = copy.copy(net)
    net.line, net.switch = net.line.copy(), net.switch.copy()
    net.line.loc[line, "in_service"] = False
    net.switch.loc[list(operated), "closed"] ^= True
    return net


def is_radial(net):
    graph = create_nxgraph(net)
    graph.remove_nodes_from(unsupplied_buses(net))
    return graph.number_of_edges() < graph.number_of_nodes()


def keeps_nminus1_limits(net):
    net = copy.deepcopy(net)
    net.bus["min_vm_pu"] = net.bus.get("min_vm_nminus1_pu", net.bus.min_vm_pu)
    try:
        runpp(net)
    except pp.LoadflowNotConverged:
        return False
    return keeps_limits(net)


def unserved_by_priority(net):
    lost_mw = net.load.p_mw * net.load.bus.isin(unsupplied_buses(net))
    priorities = net.load.get("supply_priority", 0 * net.load.bus)
    return tuple(lost_mw.groupby(priorities).sum().round(6)[::-1])


def enumerated(net, line, most):
    """The least unserved load and then the fewest operations that `runpp` finds within limits."""
    spared = set(net.bus.index) - unsupplied_buses(after_fault(net, line))
    free, options = net.switch.index[net.switch.element != line], []
    for count in range(min(most, len(free)) + 1):
        for operated in itertools.combinations(free, count):
            changed = after_fault(net, line, operated)
            if not spared & unsupplied_buses(changed) and is_radial(changed):
                options.append((unserved_by_priority(changed), count, operated))
    return next(
        (unserved_mw, count)
        for unserved_mw, count, operated in sorted(options)
        if not count or keeps_nminus1_limits(after_fault(net, line, operated))
    )


def replayed(net, outage):
    after = copy.deepcopy(net)
    ppd.apply_setpoints(after, outage=outage)
    return after


def resupply(net, lines=(0,), **options):
    return solve(net, nminus1_cases={"line": {"index": list(lines)}}, resupply=True, **options)


def assert_matches_enumeration(net, lines, most):
    outages = resupply(net, lines, max_switchings=most).outages
    for line in lines:
        row, after = outages.loc[f"line {line}"], replayed(net, f"line {line}")
        expected = enumerated(net, line, 99 if most is None else most)
        assert (unserved_by_priority(after), row.operations) == expected
        assert row.unserved_mw == pytest.approx(sum(expected[0]))
        assert keeps_nminus1_limits(after)
        assert (after.switch.closed != net.switch.closed).sum() == row.operations


@pytest.mark.parametrize(("seed", "most"), [(0, None), (1, 3), (2, 2), (3, None), (5, 4)])
def test_unserved_load_and_operations_match_enumeration(seed, most):
    assert_matches_enumeration(three_feeders(seed), [0], most)
