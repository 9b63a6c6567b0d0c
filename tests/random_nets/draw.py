"""A seed becomes a net with its stepwise devices, the options of a call, and profiles."""

from dataclasses import dataclass

import pandapower as pp
import pandas as pd
from pandapower.control.controller import DERController as der

import pp_discrete_opf as ppd

from .grids import Dice, Grid

# Per option of runpp, a value that is not its default, and the share of seeds that draw it.
POWER_FLOW_OPTIONS = {
    "enforce_q_lims": (True, 0.4),
    "enforce_p_lims": (True, 0.1),
    "distributed_slack": (True, 0.08),
    "trafo_model": ("pi", 0.15),
    "trafo_loading": ("power", 0.15),
    "trafo3w_losses": ("star", 0.2),
    "voltage_depend_loads": (False, 0.1),
    "calculate_voltage_angles": (False, 0.1),
    "consider_line_temperature": (True, 0.1),
    "neglect_open_switch_branches": (True, 0.15),
    "switch_rx_ratio": (0.5, 0.15),
}
STEPS_PERCENT = (0, 50)


@dataclass
class Draw:
    seed: int
    features: list
    net: pp.pandapowerNet
    options: dict  # for `runopp_discrete`, a time series or a schedule
    power_flow_options: dict  # those among them that `runpp` takes
    outages: dict  # label: the (table, element) pairs that fail
    profiles: dict  # the first step is the net as it stands


def draw(seed):
    dice = Dice(seed)
    power_flow_options = {
        name: value
        for name, (value, share) in POWER_FLOW_OPTIONS.items()
        if dice.feature(name, share)
    }
    grid = Grid(dice, power_flow_options)
    has_outages = dice.feature("outages", 0.6)
    is_curative = has_outages and dice.feature("curative", 0.25)
    _add_stepwise_units(grid, is_curative)
    _add_taps_and_shunts(grid, is_curative)
    options = _add_switches(grid, is_curative) if dice.feature("switching", 0.1) else {}
    if dice.feature("controller", 0.12):
        _add_controller(grid)
        power_flow_options["run_control"] = True
    options |= power_flow_options | _add_objective(grid) | _search_options(dice)
    outages = {}
    if has_outages:
        options["nminus1_cases"], outages = _add_outages(grid)
        _add_limits_after_outages(grid, is_curative)
    # Bands that exclude each other on coupled buses are refused.
    if dice.feature("impossible band", 0 if "coupler" in dice.features else 0.05):
        grid.net.bus.loc[grid.feeder_bus(), ["min_vm_pu", "max_vm_pu"]] = 0.8, 0.85
    profiles = _profiles(grid)
    if has_outages and dice.feature("resupply", 0.2):
        options["resupply"] = True
        _add_open_ring(grid, options["nminus1_cases"], outages)
    features = sorted(dice.features)
    return Draw(seed, features, grid.net, options, power_flow_options, outages, profiles)


def _add_stepwise_units(grid, is_curative):
    dice, net = grid.dice, grid.net
    stepwise_farms = grid.farms
    if dice.feature("continuous farm", 0.2):
        *stepwise_farms, continuous_farm = grid.farms
        net.sgen["controllable"] = net.sgen.index == continuous_farm
        if is_curative:
            net.sgen["curative"] = net.sgen.controllable
    ppd.create_discrete_sgens(net, stepwise_farms, STEPS_PERCENT, curative=is_curative)
    if dice.feature("stepwise load", 0.6 if "heavy load" in dice.features else 0.1):
        load = grid.loads[0]
        steps_mw = (0.0, round(net.load.p_mw[load] / 2, 3))
        is_shed_later = is_curative and dice.chance(0.5)
        ppd.create_discrete_load(net, load, steps_mw=steps_mw, curative=is_shed_later)
    if len(net.storage) and dice.feature("controllable storage", 0.4):
        limits = {"min_p_mw": -2.0, "max_p_mw": 2.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
        net.storage = net.storage.assign(controllable=True, **limits)
    if "controllable gen" in dice.features and dice.feature("gen that may stop", 0.35):
        gen = net.gen.index[-1]
        steps_mw = (0, 1, 2, 4) if dice.feature("stepwise gen", 0.4) else None
        acts_later = is_curative and dice.chance(0.5)
        ppd.create_discrete_gen(net, gen, steps_mw=steps_mw, curative=acts_later)
        net.gen.loc[gen, "in_service"] = not dice.feature("gen starts off", 0.3)


def _add_taps_and_shunts(grid, is_curative):
    dice, net = grid.dice, grid.net

    def wear_and_role():
        cost_per_step = 0.1 if dice.feature("cost per step", 0.25) else None
        return {"cost_per_step": cost_per_step, "curative": is_curative and dice.chance(0.4)}

    if dice.feature("taps", 0.3):
        trafos = grid.station_trafos
        ppd.create_discrete_trafos(net, trafos, positions=(-1, 0, 1), group="a", **wear_and_role())
        if len(trafos) > 1 and dice.feature("taps apart", 0.5):
            net.trafo.loc[trafos[1], "tap_pos"] = dice.one_of([-3, -1, 2])
    if len(net.trafo3w) and dice.feature("trafo3w taps", 0.25):
        net.trafo3w["tap_changer_type"] = "Ratio"
        ppd.create_discrete_trafo(net, 0, "trafo3w", positions=(-1, 0, 1), **wear_and_role())
    if len(net.shunt) and dice.feature("stepwise shunt", 0.5):
        ppd.create_discrete_shunt(net, 0, **wear_and_role())


def _add_switches(grid, is_curative):
    dice, net = grid.dice, grid.net
    curative = is_curative and dice.feature("curative switch", 0.5)
    ring_line = dice.one_of(grid.ring_lines)
    switch = pp.create_switch(net, net.line.from_bus[ring_line], ring_line, "l")
    ppd.create_discrete_switch(net, switch, curative=curative)
    if "open line end" in dice.features:
        ppd.create_discrete_switch(net, net.switch.index[0], curative=curative)
    else:
        net.line.loc[grid.chord, "in_service"] = dice.chance(0.3)
        ppd.create_discrete_switch(net, grid.chord, "line", curative=curative)
    return {"allow_new_loops": dice.chance(0.5)}


def _add_controller(grid):
    dice, net = grid.dice, grid.net
    farm = grid.farms[0]
    if dice.feature("Q(V)", 0.6):
        q_model = der.QModelQVCurve(der.QVCurve([0, 1.01, 1.07, 2], [0, 0, -0.33, -0.33]))
    else:
        q_model = dice.one_of([der.QModelConstQ(-0.2), der.QModelCosphiP(-0.95)])
    if dice.feature("controlled sgen with Q limits", 0.4):
        q_mvar = dice.between(0.2, 1) if grid.options.get("enforce_q_lims") else 3.0
        net.sgen.loc[farm, ["min_q_mvar", "max_q_mvar"]] = -q_mvar, q_mvar
        net.sgen.loc[farm, "q_mvar"] = 0.0
    table_rating_mva = net.sgen.sn_mva[farm]
    if dice.feature("controller's own rating", 0.3):
        net.sgen.loc[farm, "sn_mva"] = 0.6 * table_rating_mva  # the farm is extended later
    der.DERController(net, [farm], q_model=q_model, damping_coef=1.3)
    net.sgen.loc[farm, "sn_mva"] = table_rating_mva


def _add_objective(grid):
    dice, net = grid.dice, grid.net
    if dice.feature("cost", 0.2):
        net.gen.loc[net.gen.slack, "controllable"] = True  # or it would hold its P
        for table in ("ext_grid", "gen"):
            for element in net[table].index:
                is_slack = table == "ext_grid" or net.gen.slack[element]
                eur_per_mw = 50.0 if is_slack else dice.one_of([10.0, 200.0])
                pp.create_poly_cost(net, element, table, eur_per_mw)
        pp.create_poly_costs(net, grid.farms, "sgen", [dice.between(0, 20) for _ in grid.farms])
        if "stepwise load" in dice.features:
            pp.create_poly_cost(net, grid.loads[0], "load", -500.0)
        return {"objective": "cost"}
    if dice.feature("losses", 0.1):
        return {"objective": "losses"}
    if dice.feature("priorities", 0.5 if "curative" in dice.features else 0.15):
        net.sgen["curtailment_priority"] = (net.sgen.index == dice.one_of(grid.farms)).astype(int)
    return {"objective": "curtailment"}


def _search_options(dice):
    method = dice.one_of(["deflation"] * 9 + ["milp"] * 8 + ["two_step"] * 2 + ["branch_and_bound"])
    dice.features.add(method)
    options = {"method": method}
    if dice.feature("apparent power", 0.12):
        options["flow_limit"] = "apparent_power"
    if dice.feature("best effort", 0.4):
        options["on_infeasible"] = "best_effort"
    return options


def _add_outages(grid):
    dice, net = grid.dice, grid.net
    if dice.feature("all outages", 0.03):
        tables = ("line", "trafo", "trafo3w")
        return "all", {
            f"{table} {at}": [(table, at)] for table in tables for at in net[table].index
        }

    common_outages = [("line", line) for line in [*grid.ring_lines, grid.chord]]
    common_outages += [("bus", grid.feeder_bus()), ("sgen", grid.farms[0]), ("load", grid.loads[0])]
    failing = [dice.one_of(common_outages), *dice.some_of(grid.telling_outages, 2)]
    if {"controllable gen", "gen's own band"} <= dice.features:  # too rare a case otherwise
        failing.append(("gen", net.gen.min_vm_pu.idxmax()))
    cases, outages = {}, {}
    for table, element in dict.fromkeys(failing):
        dice.features.add(f"{table} outage")
        cases.setdefault(table, {"index": []})["index"].append(int(element))
        outages[f"{table} {element}"] = [(table, element)]
    if dice.feature("group outage", 0.15):
        line = net.line.parallel[grid.ring_lines].idxmax()
        table, element = dice.one_of([("sgen", grid.farms[1]), ("line", grid.chord)])
        members = {"line": [line]}
        members.setdefault(table, []).append(element)
        group = pp.create_group(net, list(members), list(members.values()))
        cases["group"] = {"index": [int(group)]}
        outages[f"group {group}"] = [
            (kind, at)
            for kind, at in (("line", line), (table, element))
            for _ in range(net.line.parallel[at] if kind == "line" else 1)
        ]
    return cases, outages


def _add_open_ring(grid, cases, outages):
    """Two loads on a spur that fails, and a weak tie that may carry one, both or neither."""
    dice, net = grid.dice, grid.net
    start, end = grid.feeder_bus(), grid.feeder_bus()
    buses = pp.create_buses(net, 2, net.bus.vn_kv[start], min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_loads(net, buses, [dice.between(0.2, 0.8) for _ in buses])
    spur, middle, tie = pp.create_lines_from_parameters(
        net,
        [start, *buses],
        [*buses, end],
        1.0,
        0.2,
        0.1,
        0.0,
        [0.3, 0.3, dice.between(0.01, 0.06)],
        max_loading_percent=100.0,
    )
    net.line.loc[
        [spur, middle, tie], net.line.columns.intersection(["temperature_degree_celsius", "alpha"])
    ] = 0.0
    switches = pp.create_switches(net, [buses[1], end], [middle, tie], "l", [True, False])
    if "discrete_switch" in net:
        ppd.create_discrete_switches(net, switches, curative=True)
    if cases != "all":
        cases.setdefault("line", {"index": []})["index"].append(int(spur))
    outages |= {
        f"line {at}": [("line", at)] for at in ([spur, middle, tie] if cases == "all" else [spur])
    }


def _add_limits_after_outages(grid, is_curative):
    dice, net = grid.dice, grid.net
    if dice.feature("N-1 limits", 0.6):
        net.bus["min_vm_nminus1_pu"] = net.bus.min_vm_pu - 0.02
        net.bus["max_vm_nminus1_pu"] = net.bus.max_vm_pu + 0.01
        column = dice.one_of(["max_loading_percent_nminus1", "max_loading_nminus1_percent"])
        for table in ("line", "trafo"):
            net[table][column] = 1.1 * net[table].max_loading_percent
    # Without curative devices they must have no effect.
    if dice.feature("temporary limits", 0.9 if is_curative else 0.1):
        net.bus["min_vm_temporary_pu"] = net.bus.min_vm_pu - 0.04
        net.bus["max_vm_temporary_pu"] = net.bus.max_vm_pu + 0.03
        factor = dice.between(1.3, 2.0)
        for table in ("line", "trafo"):
            net[table]["max_loading_percent_temporary"] = factor * net[table].max_loading_percent


def _profiles(grid):
    hours = pd.date_range("2030-01-01", periods=2, freq="h")
    profiles = {}
    for table, elements, most in (("sgen", grid.farms, 1.0), ("load", grid.loads, 1.3)):
        p_mw = grid.net[table].p_mw[elements]
        later_mw = p_mw * grid.dice.between(0.2, most)
        profiles[table, "p_mw"] = pd.DataFrame([p_mw, later_mw], hours)
    return profiles
