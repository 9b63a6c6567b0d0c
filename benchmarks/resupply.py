"""Re-supply after each line's outage, replayed by pandapower: python benchmarks/resupply.py"""

import copy
import functools

import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import simbench
from common import ROOT, RUNPP, processor_s, report
from pandapower.topology import unsupplied_buses

import pp_discrete_opf as ppd

KNOWN = pd.read_csv(ROOT / "tests" / "data" / "resupply_cases.csv")
SIMBENCH = ("rural", "semiurb", "urban", "comm")


def with_limits(
    net: pp.pandapowerNet, min_vm_pu: float, percent: float = 100.0
) -> pp.pandapowerNet:
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = min_vm_pu, 1.1
    net.line["max_loading_percent"], net.trafo["max_loading_percent"] = 100.0, percent
    return net


def simbench_at_high_load(kind: str) -> pp.pandapowerNet:
    net = simbench.get_simbench_net(f"1-MV-{kind}--0-sw")
    for cell, values in simbench.get_absolute_values(
        net, profiles_instead_of_study_cases=False
    ).items():
        if len(net[cell[0]]):
            net[cell[0]][cell[1]] = values.loc["hL"]
    del net["profiles"]
    return with_limits(net, 0.9)


def keeps_limits(net: pp.pandapowerNet) -> bool:
    try:
        pp.runpp(net, **RUNPP)
    except pp.LoadflowNotConverged:
        return False
    vm_pu = net.res_bus.vm_pu
    beyond = [vm_pu < net.bus.min_vm_pu - 1e-5, vm_pu > net.bus.max_vm_pu + 1e-5]
    for table in ("line", "trafo"):
        beyond.append(net[f"res_{table}"].loading_percent > net[table].max_loading_percent + 1e-3)
    return not any(rows.any() for rows in beyond)


def failed_replays(net: pp.pandapowerNet, result: ppd.DiscreteOPFResult) -> int:
    """Of the plans, from their rows alone."""
    after, count = copy.deepcopy(net), 0
    for outage, actions in result.curative_actions.groupby("outage"):
        row = result.outages.loc[outage]
        after.line["in_service"] = net.line.in_service & (net.line.index != row.element)
        after.switch["closed"] = net.switch.closed ^ net.switch.index.isin(actions.element)
        left_mw = (net.load.p_mw * net.load.scaling)[
            net.load.bus.isin(unsupplied_buses(after))
        ].sum()
        count += not keeps_limits(after) or abs(left_mw - row.unserved_mw) > 1e-4
    return count


def try_each_closing(net: pp.pandapowerNet, useful_only: bool) -> None:
    """The plain way. A closing is useful if it supplies anything."""
    after = copy.deepcopy(net)
    for line in net.line.index:
        after.line["in_service"], after.switch["closed"] = net.line.index != line, net.switch.closed
        dead = unsupplied_buses(after)
        for switch in net.switch.index[~net.switch.closed] if dead else ():
            after.switch["closed"] = net.switch.closed | (net.switch.index == switch)
            if not useful_only or unsupplied_buses(after) != dead:
                keeps_limits(after)


def measure(name: str, net: pp.pandapowerNet, most: int | None = 3) -> dict[str, object]:
    cases = {"line": {"index": "all"}}
    call = functools.partial(ppd.runopp_discrete, net, nminus1_cases=cases, resupply=True)
    time_s, result = processor_s(functools.partial(call, max_switchings=most, progress=False))
    outages = result.outages
    cutting = outages[outages.lost_load_mw > 0]
    row = {
        "grid": name,
        "max_switchings": most,
        "outages": len(outages),
        "cut_load_off": len(cutting),
        "restored": (cutting.unserved_mw == 0).sum(),
        "no_path": (cutting.limit == "no_path").sum(),
        "lost_mw": outages.lost_load_mw.sum(),
        "unserved_mw": outages.unserved_mw.sum(),
        "failed_replays": failed_replays(net, result),
        "time_s": time_s,
    }
    if name == "mv_oberrhein":
        is_worse = outages.unserved_mw.to_numpy() > KNOWN.after_one_closing_mw + 1e-3
        row["worse_than_one_closing"] = is_worse.sum()
    return row


if __name__ == "__main__":
    oberrhein = with_limits(pn.mv_oberrhein("load"), 0.95)
    rows = [measure("mv_oberrhein", oberrhein, most) for most in (1, 3, None)]
    plain_s, useful_s = (
        processor_s(functools.partial(try_each_closing, oberrhein, only))[0]
        for only in (False, True)
    )
    # Its first transformer is at 101 % as it is.
    rows.append(measure("CIGRE MV", with_limits(pn.create_cigre_network_mv(), 0.9, 120.0)))
    rows += [measure(f"1-MV-{kind}--0-sw", simbench_at_high_load(kind)) for kind in SIMBENCH]
    table = pd.DataFrame(rows)
    report(
        "resupply",
        table,
        f"three operations take {table.time_s[1] / plain_s:.2f} of a runpp for each closing, "
        f"and {table.time_s[1] / useful_s:.2f} of one for each useful closing",
    )
