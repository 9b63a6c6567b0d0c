"""The batched solver beside runpp and lightsim2grid: python benchmarks/power_flow.py"""

import lightsim
import numpy as np
import pandapower as pp
import pandas as pd
from common import RUNPP, report, timed
from large_grids import large_net

import pp_discrete_opf as ppd
from pp_discrete_opf.options import Options
from pp_discrete_opf.reduced.space import ControlSpace
from pp_discrete_opf.studies.snapshot import Study

CANDIDATES = 66


def measure(net: pp.pandapowerNet) -> dict[str, float]:
    """A candidate switches one stepwise sgen off. Each solver starts at the present voltages."""
    snapshot = Study(net, Options()).read()
    problem, before = snapshot.problem, snapshot.before
    space = ControlSpace(problem)
    point = space.solve_from(space.variables_at(before.state))
    places = np.arange(CANDIDATES) % len(problem.devices)
    farms = [problem.devices[at].element for at in places]
    controls = np.repeat(point.controls[:, None], CANDIDATES, axis=1)
    controls[places, np.arange(CANDIDATES)] = 0.0

    def batched() -> np.ndarray:
        z = np.hstack([z for z, _ in space.solve_each(controls, point, 1e-9)])
        return z[space.circuit.nodes[0][problem.network.bus_nodes]].T

    def singly() -> None:
        for column in controls.T:
            space.solve_from(space.controls.write(point.z, column[:, None])[:, 0])

    def by_runpp() -> np.ndarray:
        found = []
        for farm in farms:
            net.sgen.at[farm, "scaling"] = 0.0
            pp.runpp(net, init="results", **RUNPP)
            net.sgen.at[farm, "scaling"] = 1.0
            found.append(net.res_bus.vm_pu.to_numpy())
        return np.array(found)

    def by_lightsim() -> None:
        for row in rows:
            model.change_p_sgen(row, 0.0)
            assert len(model.ac_pf(start_pu.copy(), 30, 1e-8))
            model.change_p_sgen(row, p_mw[row])

    pp.runpp(net, **RUNPP)
    model, start_pu = lightsim.converted(net)
    rows, p_mw = net.sgen.index.get_indexer(farms).tolist(), net.sgen.p_mw.tolist()
    solvers = {"runpp": by_runpp, "lightsim": by_lightsim, "single": singly, "batched": batched}
    runs = {name: timed(solve) for name, solve in solvers.items()}
    return {
        "buses": len(net.bus),
        **{f"{name}_ms": 1e3 * time_s / CANDIDATES for name, (time_s, _) in runs.items()},
        "off_runpp_micro_pu": 1e6 * abs(runs["batched"][1] - runs["runpp"][1]).max(),
    }


def main() -> None:
    large = large_net()
    ppd.create_discrete_sgens(large, large.sgen.sn_mva.nlargest(CANDIDATES).index)
    measure(ppd.networks.simbench_case())  # loads the solvers
    report("power_flow", pd.DataFrame(map(measure, (ppd.networks.simbench_case(), large))))


if __name__ == "__main__":
    main()
