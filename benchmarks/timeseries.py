"""The driver on a congested week of the paper's grid: python benchmarks/timeseries.py"""

import argparse
import time

import pandas as pd
from common import report, run

import pp_discrete_opf as ppd

STEPS_PER_WEEK, STEPS_PER_YEAR = 672, 35_136


def measure(method: str, steps: range) -> tuple[pd.DataFrame, list[str]]:
    net, profiles = ppd.networks.simbench_case(), ppd.networks.simbench_profiles(time_steps=steps)
    run(net)  # loads the solvers
    time_s, single = {"single calls": 0.0}, pd.Series(0.0, steps)

    def call_singly(own_steps: range) -> None:
        started = time.perf_counter()
        for step in own_steps:
            for (table, column), values in profiles.items():
                net[table][column] = values.loc[step]
            single[step] = run(net, method).objective
        time_s["single calls"] += time.perf_counter() - started

    def drive(name: str, own_steps: range, n_jobs: int) -> pd.DataFrame:
        started = time.perf_counter()
        result = ppd.run_timeseries_discrete(net, profiles, own_steps, n_jobs=n_jobs, method=method)
        time_s[name] = time.perf_counter() - started
        return result.summary

    # Half before the driver and half after it, so that a drift in the machine's speed cancels.
    call_singly(steps[::2])
    drive("every tenth step", steps[::10], 1)
    one, two = drive("one worker", steps, 1), drive("two workers", steps, 2)
    call_singly(steps[1::2])

    table = pd.DataFrame({"method": method, "run": list(time_s), "time_s": time_s.values()})
    table["steps"] = [len(steps[::10] if "tenth" in name else steps) for name in time_s]
    one_s, congested = time_s["one worker"], one.violations_before > 0
    return table, [
        f"{method}: {congested.mean():.0%} congested, {one.status.value_counts().to_dict()}",
        f"  mean seconds of a congested step: {one.time_s[congested].mean():.3f}",
        f"  mean seconds of another step: {one.time_s[~congested].mean():.3f}",
        f"  single calls / one worker: {time_s['single calls'] / one_s:.2f} (target 2)",
        f"  one worker / two: {one_s / time_s['two workers']:.2f} (target 1.6)",
        f"  all steps / every tenth: {one_s / time_s['every tenth step']:.1f} (target about 10)",
        f"  two workers give the same: {one.objective.equals(two.objective)}",
        f"  largest difference to single calls: {(one.objective - single).abs().max():.2g} MW",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--week", type=int, default=2, help="of the year, from 0")
    first = parser.parse_args().week * STEPS_PER_WEEK
    steps = range(first, first + STEPS_PER_WEEK)
    tables, lines = zip(*(measure(method, steps) for method in ("deflation", "milp")), strict=True)
    table = pd.concat(tables, ignore_index=True)
    table["steps_per_s"] = table.steps / table.time_s
    table["year_extrapolated_h"] = STEPS_PER_YEAR / table.steps_per_s / 3600
    report("timeseries", table, *("\n".join(own) for own in lines))


if __name__ == "__main__":
    main()
