"""The default against all other methods on other grids: python benchmarks/other_grids.py"""

import argparse

import pandas as pd
from common import excess_percent, random_steps, report, run

import pp_discrete_opf as ppd

GRIDS = {
    "1-HV-mixed--1-no_sw": ("Wind",),
    "1-HV-mixed--2-sw": ("Wind",),
    "1-MV-rural--2-sw": ("Wind_MV", "PV_MV", "Biomass_MV", "Hydro_MV"),
}
METHODS = ["default", "two_step", "plain", "milp", "bonmin"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=10, help="congested time steps per grid")
    parser.add_argument("--bonmin-seconds", type=float, default=10)
    arguments = parser.parse_args()
    rows, hopeless = [], 0
    for grid, types in GRIDS.items():
        wanted = len(rows) + arguments.cases
        for time_step in random_steps(seed=7):
            net = ppd.networks.simbench_case(grid, time_step, sgen_types=types)
            default = run(net)
            # Every method starts from the same relaxation, and so fails where that does.
            is_hopeless = not getattr(default.result, "continuous_feasible", True)
            hopeless += is_hopeless
            if default.objective == 0 or is_hopeless:
                continue
            others = [run(net, "two_step"), run(net, refine=False), run(net, "milp")]
            others.append(run(net, "branch_and_bound", time_limit=arguments.bonmin_seconds))
            objectives = dict(
                zip(METHODS, (each.objective for each in (default, *others)), strict=True)
            )
            rows.append(
                {"grid": grid, "time_step": time_step, **objectives, "default_s": default.time_s}
            )
            if len(rows) == wanted:
                break
    table = pd.DataFrame(rows)
    best = table[METHODS].min(axis=1)
    lines = [
        f"solved by any method: {best.count()} of {len(table)}",
        f"skipped as infeasible even if continuous: {hopeless}",
    ]
    for name in METHODS:
        excess = excess_percent(table[name], best)
        lines.append(
            f"{name}: {excess.count()} solved, {(excess <= 0.1).sum()} within 0.1 % of the best, "
            f"worst {excess.max():+.2f} %"
        )
    report(
        "other_grids",
        table,
        *lines,
        f"default's median seconds: {table.groupby('grid').default_s.median().round(2).to_dict()}",
    )


if __name__ == "__main__":
    main()
