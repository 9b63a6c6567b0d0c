"""What deflation costs on the Pyomo model, by size: python benchmarks/forms.py"""

import functools
import statistics

import pandas as pd
from common import processor_s, report, run, run_native
from large_grids import large_net, part_of

import pp_discrete_opf as ppd
from pp_discrete_opf.methods import deflation

TURNS = 7  # the calls take turns, so that a drift in the machine's speed cancels


def on_form(net: object, most_nodes: int) -> float:
    deflation.MOST_NODES_ON_PYOMO = most_nodes
    return run(net).objective


def measure(name: str, net: object, with_native: bool = False) -> dict[str, object]:
    calls = {
        "pyomo": functools.partial(on_form, net, 10**6),
        "controls": functools.partial(on_form, net, 0),
    } | ({"runopp": functools.partial(run_native, net)} if with_native else {})
    row = {"case": name, "buses": len(net.bus), "stepwise": len(net.discrete_sgen)}
    row |= {f"{form}_mw": calls[form]() for form in ("pyomo", "controls")}
    turns = [{form: processor_s(call)[0] for form, call in calls.items()} for _ in range(TURNS)]
    return row | {f"{form}_s": statistics.median(turn[form] for turn in turns) for form in calls}


if __name__ == "__main__":
    rows = [measure("README", ppd.networks.simbench_case(), with_native=True)]
    whole = large_net()
    rows += [measure("MV and LV", part_of(whole, buses)) for buses in (300, 600, 1_100, 2_300)]
    table = pd.DataFrame(rows)
    table["pyomo_per_controls"] = table.pyomo_s / table.controls_s
    report("forms", table, f"README example / runopp: {table.pyomo_s[0] / table.runopp_s[0]:.2f}")
