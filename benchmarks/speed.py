"""Time against native runopp, branch and bound, and at scale: python benchmarks/speed.py"""

import argparse
import multiprocessing
import resource
import statistics

import pandapower as pp
import pandas as pd
from common import REFERENCE, random_steps, reference_net, report, run, run_native

import pp_discrete_opf as ppd

CASES = REFERENCE[REFERENCE.n_stepwise == 22]
LARGE_GRID = "1-HVMV-urban-all-1-no_sw"


def large_net(time_step: int) -> pp.pandapowerNet:
    net = ppd.networks.simbench_case(LARGE_GRID, time_step, sgen_types=())
    # With their taps at neutral, no curtailment keeps the MV grids below SimBench's 1.055 pu.
    net.bus[["min_vm_pu", "max_vm_pu"]] = [0.9, 1.1]
    ppd.create_discrete_sgens(net, net.sgen.sn_mva.nlargest(200).index.sort_values())
    return net


def small_cases(bonmin_every: int) -> pd.DataFrame:
    rows = []
    run(reference_net(CASES.iloc[0]))  # loads the solvers
    for at, case in enumerate(CASES.itertuples()):
        net = reference_net(case)
        runs = {"runopp": run_native(net), "default": run(net), "milp": run(net, "milp")}
        if at % bonmin_every == 0:
            runs["bonmin"] = run(net, "branch_and_bound", time_limit=60)
        row = {"grid": case.grid, "time_step": case.time_step}
        for name, each in runs.items():
            row |= {f"{name}_mw": each.objective, f"{name}_s": each.time_s}
        rows.append(row)
    return pd.DataFrame(rows)


def large_cases(count: int) -> tuple[pd.DataFrame, dict[int, str]]:
    small_nets = [reference_net(case) for case in CASES.itertuples()]
    rows, unsolved = [], {}
    for time_step in random_steps(seed=4):
        default = run(large_net(time_step))
        if isinstance(default.result, Exception):
            unsolved[time_step] = str(default.result).splitlines()[0]
        if default.objective > 0:
            # Timed again beside each large case, since the machine's speed drifts.
            small_s = statistics.median(run(net).time_s for net in small_nets)
            row = {"default_mw": default.objective, "default_s": default.time_s}
            row["times_small"] = default.time_s / small_s
            rows.append({"grid": LARGE_GRID, "time_step": time_step} | row)
        if len(rows) == count:
            break
    return pd.DataFrame(rows), unsolved


def peak_memory_gb(net: pp.pandapowerNet) -> float:
    run(net)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bonmin-every", type=int, default=5, help="run Bonmin on every n-th case")
    parser.add_argument("--large-cases", type=int, default=7)
    arguments = parser.parse_args()
    # A process of its own, started first, so that SimBench's profiles of a year do not count.
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        small = small_cases(arguments.bonmin_every)
        large, unsolved = large_cases(arguments.large_cases)
        slowest = large_net(large.time_step[large.default_s.idxmax()])
        peak_gb = pool.apply(peak_memory_gb, (slowest,))
        pool.close()
        pool.join()
    median_s = small.filter(regex="_s$").median()
    report(
        "speed",
        pd.concat([small, large], ignore_index=True),
        f"median seconds with 22 farms: {median_s.round(3).to_dict()}",
        f"default / runopp: {median_s.default_s / median_s.runopp_s:.2f} (target 3, aim 1)",
        f"milp / runopp: {median_s.milp_s / median_s.runopp_s:.2f} (target 1.5)",
        f"Bonmin / default: {(small.bonmin_s / small.default_s).median():.0f} (target 5, aim 20)",
        f"large / small: median {large.times_small.median():.1f}, "
        f"worst {large.times_small.max():.1f} (target 25)",
        f"large time steps without a solution: {unsolved}",
        f"peak memory of the slowest large case: {peak_gb:.2f} GB (target 2)",
    )


if __name__ == "__main__":
    main()
