"""Bonmin's branch and bound, in a process of its own.

It takes over Ctrl-C, remembers an interrupt for good, prints whatever its log levels say, and
counts CPU time. None of that reaches the user's process this way.
"""

from __future__ import annotations

import math
import os
import pickle
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.clock import OVERTIME, Clock
from pp_discrete_opf.model.compiled import CompiledModel
from pp_discrete_opf.options import Options
from pp_discrete_opf.solvers.ipopt import SHARED_OPTIONS, refused_options

FINISHED, OUT_OF_TIME = "SUCCESS", "LIMIT_EXCEEDED"
_OPTIONS = SHARED_OPTIONS | {
    "algorithm": "B-BB",
    "bb_log_level": 0,
    "nlp_log_level": 0,
    "allowable_fraction_gap": 1e-5,
    "allowable_gap": 1e-7,
    "cutoff_decr": 1e-7,
}


def solve(
    compiled: CompiledModel, whole: Ints, start: Floats, options: Options, clock: Clock
) -> tuple[Floats | None, str]:
    """The best point, if any, and Bonmin's status."""
    rows = np.array(list(compiled.constraints))
    nlp, derivatives = compiled.nlp(rows)
    seconds = clock.remaining_s()
    settings = _OPTIONS | {"time_limit": min(seconds, 1e9)} | dict(options.solver_options or {})
    is_whole = np.isin(np.arange(len(start)), whole).tolist()
    task = {
        "nlp": ca.Function("nlp", nlp, ["x", "p"], ["f", "g"]),
        "options": derivatives | {"bonmin": settings, "discrete": is_whole},
        "arguments": {
            **{"x0": start, "p": compiled.data, "lbx": compiled.lower, "ubx": compiled.upper},
            **{"lbg": compiled.row_lower[rows], "ubg": compiled.row_upper[rows]},
        },
    }
    answer = _run(task, clock, options.verbose)
    if "refused" in answer and options.solver_options:
        raise refused_options(options, answer["refused"])
    has_point = answer.get("objective", math.inf) < 1e30 and answer["status"] != "INFEASIBLE"
    return answer["x"] if has_point else None, answer["status"]


def _run(task: dict[str, Any], clock: Clock, verbose: bool) -> dict[str, Any]:
    # An empty working directory, since Bonmin reads any bonmin.opt that it finds there.
    with tempfile.TemporaryDirectory() as name:
        folder, is_late = Path(name), False
        (folder / "task").write_bytes(pickle.dumps(task))
        script = Path(__file__).with_name("bonmin_process.py").read_text(encoding="utf-8")
        paths = os.pathsep.join(os.path.abspath(path) for path in sys.path)
        seconds = clock.remaining_s()
        with (
            (folder / "log").open("wb") as log,
            subprocess.Popen(
                [sys.executable, "-c", script],
                cwd=folder,
                env=os.environ | {"PYTHONPATH": paths},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            ) as process,
        ):
            try:
                is_late = not _ends_within(process, seconds)
                if is_late and os.name == "posix":
                    process.send_signal(signal.SIGINT)
                # It finishes its node and hands over its best point, which is then solved again.
                _ends_within(process, seconds * OVERTIME / 2)
            finally:
                process.kill()
        if verbose:
            print((folder / "log").read_text(errors="replace"), end="")
        answer = {"status": f"exit code {process.returncode}"}
        if (folder / "answer").exists():
            answer = pickle.loads((folder / "answer").read_bytes())
        return answer | ({"status": OUT_OF_TIME} if is_late else {})


def _ends_within(process: subprocess.Popen[bytes], seconds: float) -> bool:
    try:
        process.wait(None if math.isinf(seconds) else seconds)
    except subprocess.TimeoutExpired:
        return False
    return True
