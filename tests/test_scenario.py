"""A scenario's arrays for our solver hold the same grid as its net for `runpp`."""

import copy

import numpy as np
import pandapower as pp
import pytest
from helpers import assert_inputs_equal, inputs_of, runpp
from random_nets.draw import draw

import pp_discrete_opf as ppd
from pp_discrete_opf.options import Options
from pp_discrete_opf.powerflow.stacks import solve_flows
from pp_discrete_opf.scenario.cases import Cases
from pp_discrete_opf.studies.snapshot import Study

pytestmark = pytest.mark.filterwarnings("ignore::pp_discrete_opf.DiscreteOPFWarning")


@pytest.mark.parametrize("seed", [2, 10, 54, 85, 103, 149, 249, 254])
def test_both_views_give_the_same_voltages(seed):
    drawn, random = draw(seed), np.random.default_rng(seed)
    net, physics = drawn.net, drawn.power_flow_options | {"run_control": False}
    net.pop("discrete_switch", None)
    for line in net.line.index[:4]:
        pp.create_switch(net, net.line.to_bus[line], line, "l")
    ppd.create_discrete_switches(net, net.switch.index)
    tables = ("line", "trafo", "trafo3w", "gen", "sgen", "load", "shunt")
    cases = {table: {"index": net[table].index[net[table].in_service][:3]} for table in tables}
    snapshot = Study(net, Options.from_arguments(physics | {"nminus1_cases": cases})).read()
    before, wiring, problem = (
        inputs_of(snapshot.runpp.net),
        snapshot.wiring,
        snapshot.problem.as_it_stands(),
    )

    scenarios = [
        snapshot.outages[at].scenario(
            frozenset(np.flatnonzero(random.random(len(snapshot.operations)) < 0.2).tolist())
        )
        for at in random.choice(len(snapshot.outages), 6)
    ]
    arrays = Cases(wiring, problem)
    flows = solve_flows(arrays, scenarios, problem, arrays.state_by_point(snapshot.before.state))
    assert flows.converged.sum() > 3
    for at in np.flatnonzero(flows.converged):
        changed = copy.deepcopy(scenarios[at].net(snapshot.runpp.net, snapshot.operations))
        runpp(changed, **physics)
        vm_pu = flows.vm_pu[at, wiring.network.bus_nodes]
        np.testing.assert_allclose(vm_pu, changed.res_bus.vm_pu, atol=1e-6)
    assert_inputs_equal(snapshot.runpp.net, before)
