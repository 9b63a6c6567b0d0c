"""Cases, timing and output that the benchmarks share."""

from __future__ import annotations

import contextlib
import copy
import io
import logging
import math
import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

import pp_discrete_opf as ppd

ROOT = Path(__file__).resolve().parent.parent
RESULTS = ROOT / "benchmarks" / "results"
REFERENCE = pd.read_csv(ROOT / "tests" / "data" / "reference_cases.csv")
RELEASE = "38f198d"  # the last one, which no change may fall behind
# pandapower as pip installs it, whatever else is in the environment.
RUNPP = {"numba": False, "lightsim2grid": False}

logging.getLogger("pandapower").setLevel(logging.ERROR)
warnings.filterwarnings("ignore", module="pandapower")


class Run(NamedTuple):
    objective: float  # NaN without a solution
    time_s: float
    result: Any


def reference_net(case: Any, **changes: Any) -> pp.pandapowerNet:
    arguments = {
        "n_stepwise": case.n_stepwise,
        "max_line_loading_percent": case.max_line_loading_percent,
    }
    return ppd.networks.simbench_case(case.grid, case.time_step, **arguments | changes)


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    started = time.perf_counter()
    value = function(*arguments, **options)
    return time.perf_counter() - started, value


def processor_s(call: Callable[[], Any]) -> tuple[float, Any]:
    started = time.process_time()
    found = call()
    return time.process_time() - started, found


def run(net: pp.pandapowerNet, method: Any = "deflation", **options: Any) -> Run:
    """The whole call, as a user would time it."""
    started = time.perf_counter()
    try:
        result = ppd.runopp_discrete(net, method, progress=False, **options)
    except (ppd.InfeasibleError, ppd.NumericalError, ppd.TimeLimitError) as error:
        return Run(math.nan, time.perf_counter() - started, error)
    return Run(result.objective, time.perf_counter() - started, result)


def run_native(net: pp.pandapowerNet) -> Run:
    """pandapower's `runopp` on the continuous problem, timed on the start that converges."""
    net = copy.deepcopy(net)
    farms = net.sgen.index[net.sgen.controllable]
    net.ext_grid["controllable"] = False
    net.sgen = net.sgen.assign(min_p_mw=0.0, max_p_mw=net.sgen.p_mw, min_q_mvar=0.0, max_q_mvar=0.0)
    pp.create_poly_costs(net, farms, "sgen", -1.0)
    for init in ("flat", "pf"):
        started = time.perf_counter()
        try:
            pp.runopp(net, init=init, numba=False)
        except pp.OPFNotConverged:
            continue
        return Run(net.sgen.p_mw[farms].sum() + net.res_cost, time.perf_counter() - started, None)
    return Run(math.nan, math.nan, None)


@contextlib.contextmanager
def process(revision: str | None = None) -> Iterator[Any]:
    """A pool of one new process that runs this code, or the package as of a git revision."""
    with tempfile.TemporaryDirectory() as folder:
        if revision is not None:
            command = ["git", "archive", "--format=zip", revision, "pp_discrete_opf"]
            archive = subprocess.run(command, cwd=ROOT, check=True, capture_output=True).stdout
            zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
        sys.path.insert(0, folder)
        pool = multiprocessing.get_context("spawn").Pool(1)
        sys.path.remove(folder)
        try:
            yield pool
        finally:
            pool.close()
            pool.join()


def peak_memory_gb() -> float:
    """Of this process. Linux hands `ru_maxrss` down to a child, so its own figure is preferred."""
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith("VmHWM"):
                return int(line.split()[1]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def random_steps(seed: int) -> Iterator[int]:
    yield from np.random.default_rng(seed).permutation(35_136).tolist()


def excess_percent(value: Any, best: Any) -> Any:
    """Above the best, which may be 0 MW; a difference below 1 kW counts as none."""
    return 100 * (value - best).where(lambda gap: ~(gap.abs() < 1e-3), 0.0) / np.maximum(best, 1e-3)


def report(name: str, table: pd.DataFrame, *lines: str, show: pd.DataFrame | None = None) -> None:
    RESULTS.mkdir(exist_ok=True)
    table.round(4).to_csv(RESULTS / f"{name}.csv", index=False)
    print((table if show is None else show).round(3).to_string(), "", *lines, sep="\n")
