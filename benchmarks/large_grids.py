"""Time and memory from 1,000 to 9,102 buses: python benchmarks/large_grids.py"""

import copy
import statistics
import warnings

import networkx as nx
import pandapower as pp
import pandas as pd
from common import RUNPP, peak_memory_gb, process, report, run, timed
from pandapower.toolbox import drop_buses
from pandapower.topology import create_nxgraph

import pp_discrete_opf as ppd

GRID = "1-MVLV-semiurb-all-2-no_sw"
STEPWISE_PER_BUS = 1000 / 9102


def large_net() -> pp.pandapowerNet:
    """At the study case of low load and high PV, without storages."""
    import simbench

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        net = simbench.get_simbench_net(GRID)
        cases = simbench.get_absolute_values(net, profiles_instead_of_study_cases=False)
    for (table, column), values in cases.items():
        if len(net[table]):
            net[table][column] = values.loc["lPV"]
    del net["profiles"]
    net.storage = net.storage.iloc[:0]
    net.bus[["min_vm_pu", "max_vm_pu"]] = [0.9, 1.1]
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    return net


def part_of(net: pp.pandapowerNet, buses: int) -> pp.pandapowerNet:
    """Low-voltage grids, last to first, give way to their power until so few buses are left."""
    net = copy.deepcopy(net)
    pp.runpp(net, **RUNPP)
    graph, dropped = create_nxgraph(net, include_trafos=False), []
    for trafo in net.trafo[net.trafo.vn_lv_kv < 1].iloc[::-1].itertuples():
        if len(net.bus) - len(dropped) > buses:
            dropped += nx.node_connected_component(graph, trafo.lv_bus)
            pp.create_load(
                net, trafo.hv_bus, *net.res_trafo.loc[trafo.Index, ["p_hv_mw", "q_hv_mvar"]]
            )
    drop_buses(net, dropped)
    count = round(STEPWISE_PER_BUS * len(net.bus))
    ppd.create_discrete_sgens(net, net.sgen.sn_mva.nlargest(count).index.sort_values())
    return net


def measure(net: pp.pandapowerNet) -> dict[str, object]:
    """In a new process, so that the memory is this run's."""
    run(ppd.networks.four_bus_feeder())  # loads the solvers
    runpp_s = statistics.median(timed(pp.runpp, net, **RUNPP)[0] for _ in range(5))
    found = run(net)
    return {
        "buses": len(net.bus),
        "stepwise": len(net.discrete_sgen),
        "relaxed_mw": found.result.relaxed_objective,
        "two_step_mw": found.result.two_step_objective,
        "found_mw": found.objective,
        "time_s": found.time_s,
        "times_runpp": found.time_s / runpp_s,
        "memory_gb": peak_memory_gb(),
    }


def main() -> None:
    whole, rows = large_net(), []
    for buses in (1_100, 2_300, 4_600, 9_102):
        with process() as pool:
            rows.append(pool.apply(measure, (part_of(whole, buses),)))
    report("large_grids", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
