"""One call beside native runopp, IPOPT, Bonmin and the last release: python benchmarks/speed.py"""

import argparse

import pandapower as pp
import pandapower.networks as pn
import pandas as pd
from common import REFERENCE, RELEASE, process, reference_net, report, run, run_native

import pp_discrete_opf as ppd

CASES = REFERENCE[REFERENCE.n_stepwise == 22]
# Any solver option makes the relaxation run on the Pyomo model.
ON_IPOPT = {"solver_options": {"max_iter": 3000}}


def by_release(net: pp.pandapowerNet) -> tuple[float, float]:
    return run(net)[:2]


def farm_cases(bonmin_every: int) -> pd.DataFrame:
    rows = []
    with process(RELEASE) as release:
        first = reference_net(CASES.iloc[0])
        release.apply(by_release, (first,))
        run(first, **ON_IPOPT)  # loads the solvers
        for at, case in enumerate(CASES.itertuples()):
            net = reference_net(case)
            runs = {"release": release.apply(by_release, (net,)), "runopp": run_native(net)}
            runs |= {"default": run(net), "milp": run(net, "milp")}
            if at % bonmin_every == 0:
                runs["bonmin"] = run(net, "branch_and_bound", time_limit=60)
            row = {"time_step": case.time_step}
            for name, each in runs.items():
                row |= {f"{name}_mw": each[0], f"{name}_s": each[1]}
            for name, options in (("controls", {}), ("ipopt", ON_IPOPT)):
                stages = run(reference_net(case, n_stepwise=0), **options).result.stages
                row[f"relaxation_{name}_s"] = stages.time_s["relaxation"]
            rows.append(row)
    return pd.DataFrame(rows)


def with_taps(name: str) -> object:
    """Every transformer of the IEEE case gets 17 positions of 1.25 %."""
    net = getattr(pn, name)()
    net.trafo = net.trafo.assign(tap_changer_type="Ratio", tap_side="hv", tap_step_percent=1.25)
    net.trafo = net.trafo.assign(tap_min=-8, tap_max=8, tap_neutral=0, tap_pos=0)
    ppd.create_discrete_trafos(net, net.trafo.index)
    return net


def tap_cases() -> pd.DataFrame:
    rows = []
    for name in ("case24_ieee_rts", "case39", "case57", "case118"):
        for objective in ("cost", "losses"):
            net = with_taps(name)
            found = run(net, objective=objective)
            relaxed = getattr(found.result, "relaxed_objective", float("nan"))
            above = 100 * (found.objective / relaxed - 1)
            rows.append((name, objective, len(net.trafo), found.objective, above, found.time_s))
    columns = ["case", "objective", "taps", "found", "above_relaxation_percent", "time_s"]
    return pd.DataFrame(rows, columns=columns)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bonmin-every", type=int, default=5, help="run Bonmin on every n-th case")
    farms = farm_cases(parser.parse_args().bonmin_every)
    median_s = farms.filter(regex="_s$").median()
    report(
        "speed",
        farms,
        f"median seconds: {median_s.round(4).to_dict()}",
        f"as a multiple of the default: {(median_s / median_s.default_s).round(2).to_dict()}",
        f"Bonmin / default on the same case: {(farms.bonmin_s / farms.default_s).median():.0f}",
    )
    report("ieee_taps", tap_cases())


if __name__ == "__main__":
    main()
