"""The driver on one worker, beside the last release: python benchmarks/timeseries.py"""

import time

import numpy as np
import pandas as pd
from common import RELEASE, process, report

import pp_discrete_opf as ppd

SAMPLES = {"year": np.arange(0, 35_136, 61), "congested week": np.arange(2 * 672, 3 * 672)}
TURNS = 12  # the two versions take turns, so that a drift in the machine's speed cancels


def drive(steps: list[int], method: str) -> tuple[float, pd.DataFrame]:
    net, profiles = ppd.networks.simbench_case(), ppd.networks.simbench_profiles(time_steps=steps)
    started = time.process_time()
    summary = ppd.run_timeseries_discrete(net, profiles, method=method, progress=False).summary
    return time.process_time() - started, summary


def main() -> None:
    rows = []
    with process(RELEASE) as release, process() as present:
        versions = {"release": release, "present": present}
        for pool in versions.values():
            pool.apply(drive, ([27_508], "deflation"))  # loads the grid and the solvers
        for sample, steps in SAMPLES.items():
            for method in ("deflation", "milp"):
                runs = [
                    (name, *pool.apply(drive, (own.tolist(), method)))
                    for own in np.array_split(steps, TURNS)
                    for name, pool in versions.items()
                ]
                row = {"sample": sample, "method": method, "steps": len(steps)}
                for name in versions:
                    summary = pd.concat(own for version, _, own in runs if version == name)
                    congested = summary.violations_before > 0
                    row |= {
                        "congested": congested.sum(),
                        f"{name}_s": sum(time_s for version, time_s, _ in runs if version == name),
                        f"{name}_congested_ms": 1e3 * summary.time_s[congested].mean(),
                        f"{name}_other_ms": 1e3 * summary.time_s[~congested].mean(),
                        f"{name}_solved": summary.objective.count(),
                        f"{name}_mwh": summary.objective.sum() / 4,
                    }
                rows.append(row | {"times_as_fast": row["release_s"] / row["present_s"]})
    table = pd.DataFrame(rows)
    report(
        "timeseries", table, show=table.T.map(lambda v: v if isinstance(v, str) else round(v, 2))
    )


if __name__ == "__main__":
    main()
