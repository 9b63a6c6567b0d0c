"""What each search stage gains, by switching it off: python benchmarks/stages.py"""

from __future__ import annotations

import argparse
import contextlib
import copy
import gc
import itertools
import math
import pkgutil
import re
import statistics
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

import nminus1
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
from common import REFERENCE, processor_s, reference_net, report, run
from feeders import BEST_KNOWN_KW, feeder
from speed import with_taps
from sweep import LEVELS, congested, draw, load, variant_of, variants_for
from switching import CASES as SWITCHING_CASES

import pp_discrete_opf as ppd


class Stage(NamedTuple):
    """Names are those within `methods` or `studies.switching`."""

    patched: str
    stand_in: Any
    reached_by: str = ""  # a function that runs wherever the stage does, unless `patched` is one


def nothing(*_: Any) -> tuple[()]:
    return ()


def none(*_: Any) -> None:
    return None


MILP, MODEL, EXPLORATION = "milp.SequentialMilp.", "linear_model.LinearModel.", "exploration."
STEPS = {
    "second-order correction": Stage(MILP + "_correct", none),
    "MILP after deflation": Stage(MILP + "search_further", none),
    "dive": Stage(MILP + "_dives", False, "milp.dive"),
    "tangent cuts": Stage("linear_model.tangent_cuts", nothing),
    "curvature cuts": Stage(MODEL + "_curvature", nothing),
    "MILP by parts": Stage(MODEL + "_by_parts", none),
    "taps first": Stage("positions.hold_positions", none),
    "freeing held taps": Stage("positions.release_if_dear", none),
    "cuts for taps": Stage("positions.tangent_cuts", nothing),
    "beam search": Stage("knapsack.MOST_ROWS", -1, "knapsack.solve"),
    "varied multipliers": Stage("knapsack._FACTORS", np.ones(1), "knapsack.solve"),
    "neighbourhoods": Stage("neighbourhoods._ROUNDS", 0, "neighbourhoods.improved"),
    "exchanges": Stage("level_program._starts", nothing),
    "rounding in turns": Stage(
        "level_program._starts", lambda known, *_: filter(None, known), "runs.Runs.rounded"
    ),
    "HiGHS without a tree": Stage(
        "level_program._MOST_BINARIES_FOR_THE_TREE", math.inf, "level_program.by_highs"
    ),
    "dense matrices": Stage("level_program._MOST_DENSE_ENTRIES", 0, "level_program.solve"),
    "steps into new limits refused": Stage("slp._is_refused", none),
    "deflation by parts": Stage("deflation._is_large", none, "deflation.split"),
    "deflation ends early": Stage("deflation._MOST_SOLVES_TO_WIN", 10**6, "deflation.split"),
    "end near the relaxation": Stage("search.ACCEPTED_DISTANCE", 0.0, "linear_model.split"),
    "fewer stages in vast grids": Stage(
        "search._MOST_NODES_FOR_ALL_STAGES", math.inf, "linear_model.split"
    ),
    "settled relaxation": Stage("slp._SETTLED_MERIT", -1.0, "slp._shortest_step"),
}
SWITCHES = {
    "patience": Stage(EXPLORATION + "_PATIENCE", 0, EXPLORATION + "Exploration._next"),
    "busbar splits": Stage(EXPLORATION + "Moves.splits", lambda *_: set()),
    "transfers": Stage(EXPLORATION + "Exploration._relax_transfers", none),
    "ranking with limits lifted": Stage(
        EXPLORATION + "_BY_LIFTED", (False,), EXPLORATION + "Exploration._relax_best"
    ),
    "more relaxations with outages": Stage(
        EXPLORATION + "_RELAXED_WITH_OUTAGES", 4, "relaxations.solve_flows"
    ),
    "critical outages in relaxations": Stage(
        "relaxations._MOST_STATES", 0, "relaxations.solve_flows"
    ),
    "moves taken back": Stage(EXPLORATION + "Exploration.shorter", lambda *_: []),
    "rivals in steps": Stage("finalists._MOST_SOLVED_IN_STEPS", 1, "finalists.Finalists._score"),
    "choice by price spread": Stage(
        EXPLORATION + "most_estimated", none, EXPLORATION + "by_price_spread"
    ),
    "poor relaxations end early": Stage("relaxations._DETOUR", 1e9, "relaxations.is_vast"),
    "loop formula": Stage(EXPLORATION + "proposals", lambda *_: set()),
    "kicks": Stage("least_losses._KICKS", 0, EXPLORATION + "proposals"),
    "hopeless exchanges": Stage(EXPLORATION + "hopeless", lambda *_: set()),
}
STAGES = {
    name: Stage(
        package + stage.patched, stage.stand_in, package + (stage.reached_by or stage.patched)
    )
    for package, stages in (
        ("pp_discrete_opf.methods.", STEPS),
        ("pp_discrete_opf.studies.switching.", SWITCHES),
    )
    for name, stage in stages.items()
}
# Without a stage a run may take very long, and this much shows that the stage pays.
MOST_TIME_SHARE = 3.0
MOST_BUSES_WITH_OUTAGES = 450

Case = tuple[str, Any, dict[str, Any]]  # its name, the net, and the options of the call


def with_switches(net: Any, table: str) -> Any:
    ppd.create_discrete_switches(net, net[table].index, table=table)
    return net


def named_cases() -> Iterator[Case]:
    """The feeders, and what the sweep lacks: continuous units, curved objectives, both loops."""
    for name in BEST_KNOWN_KW:
        yield name, with_switches(feeder(name), "line"), {"objective": "losses"}
    yield "mv_oberrhein", with_switches(pn.mv_oberrhein(), "switch"), {"objective": "losses"}
    yield "busbars", with_switches(ppd.networks.simbench_case("1-HV-urban--1-sw"), "switch"), {}
    yield "rings", with_switches(ppd.networks.simbench_case("1-MV-rural--2-sw"), "switch"), {}
    for case in SWITCHING_CASES.itertuples():
        net = ppd.networks.simbench_case(
            case.grid, case.time_step, max_line_loading_percent=case.max_line_loading_percent
        )
        net.trafo = net.trafo.assign(tap_changer_type="Ratio", tap_pos=case.tap_pos)
        yield f"{case.time_step}, lines", with_switches(net, "line"), {"max_switchings": 2}
    for case in itertools.islice(REFERENCE.itertuples(), 0, None, 4):
        for taps in (False, True):
            yield f"reference {case.Index}" + ", taps" * taps, reference_net(case, taps=taps), {}
    for name, objective in itertools.product(("case39", "case57"), ("cost", "losses")):
        yield f"{name}, {objective}", with_taps(name), {"objective": objective}
    for case in itertools.islice(REFERENCE.itertuples(), 1, None, 12):
        net = reference_net(case)
        farms = net.sgen.index[net.sgen.controllable]
        pp.create_poly_costs(net, farms, "sgen", -60.0, cp2_eur_per_mw2=0.5)
        yield f"reference {case.Index}, quadratic costs", net, {"objective": "cost"}
    yield "24278", ppd.networks.simbench_case(time_step=24278), {}
    for case in itertools.islice(nminus1.CASES.itertuples(), 0, None, 3):
        net = with_switches(nminus1.case_net(case), "line")
        yield f"{case.time_step}, secure", net, {"max_switchings": 1, "nminus1_cases": "all"}


def drawn_cases(seed: int, count: int) -> Iterator[Case]:
    for grid, study_case in itertools.islice(draw(seed, list(LEVELS)), count):
        net = congested(load(grid), study_case)
        if net is None:
            continue
        if len(net.discrete_sgen) >= 50:
            mixed, continuous = copy.deepcopy(net), net.discrete_sgen.index[::40]
            mixed.sgen.loc[mixed.discrete_sgen.sgen[continuous], "controllable"] = True
            mixed.discrete_sgen = mixed.discrete_sgen.drop(continuous)
            ppd.sync_discrete_tables(mixed)
            yield f"{grid} {study_case}, some continuous", mixed, {}
        for variant in variants_for(net):
            if variant != "outages" or len(net.bus) <= MOST_BUSES_WITH_OUTAGES:
                yield f"{grid} {study_case}, {variant}", *variant_of(net, variant)


def reached_stages(net: Any, options: dict[str, Any]) -> list[str]:
    called: set[str] = set()

    def spy(name: str) -> Any:
        function = pkgutil.resolve_name(name)
        return lambda *arguments, **more: (called.add(name), function(*arguments, **more))[1]

    with contextlib.ExitStack() as stack:
        for name in {stage.reached_by for stage in STAGES.values()}:
            stack.enter_context(mock.patch(name, spy(name)))
        run(copy.deepcopy(net), **options)
    own = SWITCHES if len(net.get("discrete_switch", ())) else STEPS
    return [name for name in own if STAGES[name].reached_by in called]


def measure(case: str, net: Any, options: dict[str, Any], asked: list[str]) -> Iterator[dict]:
    def timed(limit_s: float = 1e6) -> tuple[float, Any]:
        """Always with a time limit, which itself costs a little."""
        own = copy.deepcopy(net)
        gc.collect()
        gc.freeze()  # a full collection takes as long as a small case
        return processor_s(lambda: run(own, **options, time_limit=limit_s))

    names = [name for name in reached_stages(net, options) if name in asked]
    if not names:
        return
    (first_s, whole), without = timed(), {}
    for name in names:
        with mock.patch(*STAGES[name][:2]):
            without[name] = timed(MOST_TIME_SHARE * max(first_s, 1.0))
    with_s = (first_s + timed()[0]) / 2  # before and after, since the machine drifts
    gc.unfreeze()
    for name, (time_s, found) in without.items():
        objective = found.objective if getattr(found.result, "status", "") == "solved" else math.nan
        row = {"stage": name, "case": case, "with": whole.objective, "without": objective}
        print(*row.values(), with_s, time_s, sep="; ", flush=True)
        yield row | {"with_s": with_s, "without_s": time_s}


def summary(runs: pd.DataFrame) -> pd.Series:
    loss_percent = 100 * (runs["without"] - runs["with"]) / runs["with"].abs().clip(lower=1e-3)
    return pd.Series(
        {
            "cases": len(runs),
            "unsolved": (runs["without"].isna() & runs["with"].notna()).sum(),
            "most_gain_percent": loss_percent.max(),
            "least_gain_percent": loss_percent.min(),
            "time_without": statistics.geometric_mean(runs.without_s / runs.with_s),
            "summed_time_without": runs.without_s.sum() / runs.with_s.sum(),
            "best_case": runs.case[loss_percent.fillna(0).idxmax()],
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=110)
    parser.add_argument("--grids", type=int, default=12)
    parser.add_argument("--match", default="", help="only the cases with this in their name")
    parser.add_argument("--stages", nargs="+", choices=list(STAGES), default=list(STAGES))
    arguments = parser.parse_args()
    cases = itertools.chain(named_cases(), drawn_cases(arguments.seed, arguments.grids))
    matching = (case for case in cases if re.search(arguments.match, case[0]))
    runs = pd.DataFrame(row for case in matching for row in measure(*case, arguments.stages))
    table = pd.DataFrame({name: summary(own) for name, own in runs.groupby("stage")}).T
    table = table.infer_objects()
    report("stages", table.reindex(arguments.stages).reset_index(names="stage"))


if __name__ == "__main__":
    main()
