"""The driver on a congested week of the paper's grid: python benchmarks/timeseries.py"""

import argparse
import time

import pandas as pd
from common import report, run
from joblib.externals.loky import get_reusable_executor

import pp_discrete_opf as ppd

STEPS_PER_WEEK, STEPS_PER_YEAR = 672, 35_136


def measure(method: str, steps: range, rounds: int) -> tuple[pd.DataFrame, list[str]]:
    net, profiles = ppd.networks.simbench_case(), ppd.networks.simbench_profiles(time_steps=steps)
    run(net)  # loads the solvers
    rows, single = [], pd.Series(0.0, steps)

    def call_singly(own_steps: range) -> float:
        started = time.perf_counter()
        for step in own_steps:
            for (table, column), values in profiles.items():
                net[table][column] = values.loc[step]
            single[step] = run(net, method).objective
        return time.perf_counter() - started

    def drive(own_steps: range, n_jobs: int) -> tuple[float, pd.DataFrame]:
        started = time.perf_counter()
        result = ppd.run_timeseries_discrete(net, profiles, own_steps, n_jobs=n_jobs, method=method)
        return time.perf_counter() - started, result.summary

    for _ in range(rounds):
        # Half before the driver and half after it, so that a drift in the machine's speed cancels.
        single_s = call_singly(steps[::2])
        tenth_s, _ = drive(steps[::10], 1)
        one_s, one = drive(steps, 1)
        two_s, two = drive(steps, 2)
        get_reusable_executor().shutdown()  # each round pays for starting its workers
        single_s += call_singly(steps[1::2])
        rows.append((method, single_s, tenth_s, one_s, two_s))

    table = pd.DataFrame(rows, columns=["method", "single_s", "tenth_s", "one_s", "two_s"])
    mean, congested = table.mean(numeric_only=True), one.violations_before > 0

    def ratio(above: str, below: str) -> str:
        each = table[above] / table[below]
        return f"{mean[above] / mean[below]:.2f}, rounds {each.min():.2f} to {each.max():.2f}"

    steps_per_s = len(steps) / mean[["single_s", "one_s", "two_s"]]
    steps_per_s.index = ["single calls", "one worker", "two workers"]
    return table, [
        f"{method}: {congested.mean():.0%} congested, {one.status.value_counts().to_dict()}",
        f"  steps per second: {steps_per_s.round(1).to_dict()}",
        f"  hours a year, extrapolated: {(STEPS_PER_YEAR / 3600 / steps_per_s).round(2).to_dict()}",
        f"  mean seconds of a congested step: {one.time_s[congested].mean():.3f}",
        f"  mean seconds of another step: {one.time_s[~congested].mean():.3f}",
        f"  single calls / one worker: {ratio('single_s', 'one_s')} (target 2)",
        f"  one worker / two: {ratio('one_s', 'two_s')} (target 1.6)",
        f"  all steps / every tenth: {ratio('one_s', 'tenth_s')} (target about 10)",
        f"  two workers give the same: {one.objective.equals(two.objective)}",
        f"  largest difference to single calls: {(one.objective - single).abs().max():.2g} MW",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--week", type=int, default=2, help="of the year, from 0")
    parser.add_argument("--rounds", type=int, default=3, help="repeats, against a noisy machine")
    arguments = parser.parse_args()
    steps = range(arguments.week * STEPS_PER_WEEK, (arguments.week + 1) * STEPS_PER_WEEK)
    measured = [measure(method, steps, arguments.rounds) for method in ("deflation", "milp")]
    tables, lines = zip(*measured, strict=True)
    report("timeseries", pd.concat(tables, ignore_index=True), *("\n".join(own) for own in lines))


if __name__ == "__main__":
    main()
