"""The package against pandapower alone on random nets: python benchmarks/random_nets.py FIRST STOP

It runs the seeds FIRST to STOP - 1 of `tests/random_nets`, prints a line per finding and then the
number of seeds with each kind, and exits non-zero on any but "worse than enumeration".
"""

import argparse
import contextlib
import logging
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue

from common import ROOT, process

# In front, or this script would be found in place of the package of the same name.
sys.path.insert(0, str(ROOT / "tests"))

from random_nets.agreement import SHARES, findings
from random_nets.draw import draw
from random_nets.verdicts import FAULTS, WORSE, Finding


def run_seed(seed: int, all_comparisons: bool) -> tuple[list[str], list[Finding], float]:
    logging.disable(logging.WARNING)
    started_s = time.process_time()
    drawn = draw(seed)
    found = list(findings(drawn, SHARES if all_comparisons else None))
    return drawn.features, found, time.process_time() - started_s


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("stop", type=int)
    parser.add_argument("--jobs", type=int, default=1, help="worker processes")
    parser.add_argument("--revision", help="test the package as of this git revision")
    parser.add_argument(
        "--all-comparisons", action="store_true", help="not only those that a seed draws"
    )
    return parser.parse_args()


def main() -> int:
    arguments = parse_arguments()
    seeds = range(arguments.first, arguments.stop)
    n_seeds_by_kind, total_cpu_s = Counter(), 0.0
    with contextlib.ExitStack() as stack:
        idle_workers = SimpleQueue()
        for _ in range(arguments.jobs):
            idle_workers.put(stack.enter_context(process(arguments.revision)))

        def run_on_idle_worker(seed: int) -> tuple[list[str], list[Finding], float]:
            worker = idle_workers.get()
            try:
                return worker.apply(run_seed, (seed, arguments.all_comparisons))
            finally:
                idle_workers.put(worker)

        outcomes = stack.enter_context(ThreadPoolExecutor(arguments.jobs)).map(
            run_on_idle_worker, seeds
        )
        for seed, (features, found, cpu_s) in zip(seeds, outcomes, strict=True):
            total_cpu_s += cpu_s
            n_seeds_by_kind.update({finding.kind for finding in found})
            for kind, text in found:
                line = " ".join(text.split())
                print(f"seed {seed} | {kind} | {line} | {', '.join(features)}", flush=True)

    print(f"\n{len(seeds)} seeds, {total_cpu_s / max(len(seeds), 1):.2f} s of processor time each")
    for kind in (*FAULTS, WORSE):
        print(f"{n_seeds_by_kind[kind]:6} {kind}")
    return int(any(n_seeds_by_kind[kind] for kind in FAULTS))


if __name__ == "__main__":
    sys.exit(main())
