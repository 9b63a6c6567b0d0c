"""The driver on a congested week of the paper's grid: python benchmarks/timeseries.py"""

import argparse
import time

import numpy as np
import pandas as pd
from common import report, run

import pp_discrete_opf as ppd

STEPS_PER_WEEK, STEPS_PER_YEAR = 672, 35_136


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--week", type=int, default=2, help="of the year, from 0")
    parser.add_argument("--method", default="deflation")
    arguments = parser.parse_args()
    steps = range(arguments.week * STEPS_PER_WEEK, (arguments.week + 1) * STEPS_PER_WEEK)
    net, profiles = ppd.networks.simbench_case(), ppd.networks.simbench_profiles(time_steps=steps)
    run(net)  # loads the solvers
    rows, results = [], {}
    for name, own_steps, n_jobs in (
        ("every tenth step", steps[::10], 1),
        ("one worker", steps, 1),
        ("two workers", steps, 2),
    ):
        started = time.perf_counter()
        results[name] = ppd.run_timeseries_discrete(
            net, profiles, own_steps, n_jobs=n_jobs, method=arguments.method
        )
        rows.append((name, len(own_steps), time.perf_counter() - started))
    started, single = time.perf_counter(), []
    for step in steps:
        for (table, column), values in profiles.items():
            net[table][column] = values.loc[step]
        single.append(run(net, arguments.method).objective)
    rows.append(("single calls", len(steps), time.perf_counter() - started))

    table = pd.DataFrame(rows, columns=["run", "steps", "time_s"])
    table["steps_per_s"] = table.steps / table.time_s
    table["year_extrapolated_h"] = STEPS_PER_YEAR / table.steps_per_s / 3600
    time_s, summary = table.set_index("run").time_s, results["one worker"].summary
    congested = summary.violations_before > 0
    report(
        "timeseries",
        table,
        f"congested: {congested.mean():.0%}; {summary.status.value_counts().to_dict()}",
        f"mean seconds of a congested step {summary.time_s[congested].mean():.3f}, of another "
        f"{summary.time_s[~congested].mean():.3f}",
        f"single calls / one worker: {time_s['single calls'] / time_s['one worker']:.2f} (target "
        "2)",
        f"one worker / two: {time_s['one worker'] / time_s['two workers']:.2f} (target 1.6)",
        f"all steps / every tenth: {time_s['one worker'] / time_s['every tenth step']:.1f} "
        "(target about 10)",
        f"two workers give the same: "
        f"{summary.objective.equals(results['two workers'].summary.objective)}",
        f"largest difference to single calls: {np.nanmax(abs(summary.objective - single)):.2g} MW",
    )


if __name__ == "__main__":
    main()
