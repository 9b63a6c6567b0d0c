"""Ready-made cases: SimBench grids at a time step, and a four-bus feeder.

The SimBench data is by Meinecke et al. (2020), under the Open Database License.
"""

from __future__ import annotations

import copy
import functools
import warnings
from collections.abc import Iterable

import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from pp_discrete_opf.errors import InputError
from pp_discrete_opf.grid.checks import LOAD_SHARE_COLUMNS
from pp_discrete_opf.grid.slacks import busbar_of_bus
from pp_discrete_opf.tables.create import create_discrete_sgens, create_discrete_trafos
from pp_discrete_opf.tables.names import as_list

__all__ = ["PAPER_GRID", "four_bus_feeder", "simbench_case", "simbench_profiles"]

PAPER_GRID = "1-HV-urban--1-no_sw"

Profiles = dict[tuple[str, str], pd.DataFrame]


def simbench_case(
    grid: str = PAPER_GRID,
    time_step: int = 27508,
    n_stepwise: int | None = None,
    *,
    max_line_loading_percent: float = 100.0,
    sgen_types: Iterable[str] = ("Wind", "Wind_MV"),
    taps: bool = False,
    storages: bool = False,
) -> pandapowerNet:
    """A SimBench grid at one quarter hour, ready to be optimised.

    The defaults give a congested hour of the paper's grid with 22 stepwise wind farms.

    Args:
        grid: The SimBench code.
        time_step: The quarter hour of the year, from 0 to 35135.
        n_stepwise: How many controllable sgens, by index, step at 0, 30, 60 and 100 %.
            The others are continuous. None makes all stepwise.
        max_line_loading_percent: The limit for every line.
        sgen_types: The values of `net.sgen.type` that are controllable.
        taps: Also optimise the tap changers, those of parallel transformers as one group.
        storages: Keep SimBench's storages, at rest and ready for a schedule: controllable within
            their rating in both directions, without Q, and with SimBench's efficiency each way.
    """
    sgen_types = as_list(sgen_types, "sgen_types")
    template, profiles = _load(grid)
    _check_time_steps(profiles, [time_step])
    net = copy.deepcopy(template)
    for (table, column), values in profiles.items():
        net[table][column] = values.loc[time_step]
    net.storage = _controllable(net.storage) if storages else net.storage.iloc[:0]
    net.line["max_loading_percent"] = float(max_line_loading_percent)
    net.sgen["controllable"] = net.sgen.type.isin(sgen_types)
    farms = net.sgen.index[net.sgen.controllable].sort_values()
    if n_stepwise is not None and not 0 <= n_stepwise <= len(farms):
        raise InputError(
            f"n_stepwise={n_stepwise}: {grid} has {len(farms)} sgens of the types {sgen_types}. "
            "Ask for no more than that, or add to sgen_types."
        )
    create_discrete_sgens(net, farms[:n_stepwise])
    if taps:
        # SimBench leaves the type unset, and runpp then ignores tap_pos.
        net.trafo["tap_changer_type"] = "Ratio"
        create_discrete_trafos(net, net.trafo.index, group=_parallel_groups(net))
    return net


def simbench_profiles(
    grid: str = PAPER_GRID, time_steps: Iterable[int] | None = None, *, storages: bool = False
) -> Profiles:
    """The load and feed-in of a `simbench_case` over the year, for a time series or a schedule.

    Args:
        grid: The SimBench code.
        time_steps: Quarter hours of the year; by default all.
        storages: Add SimBench's own operation of the storages, for those that are not controllable.
    """
    steps = None if time_steps is None else as_list(time_steps, "time_steps")
    profiles = _load(grid)[1]
    rows = slice(None) if steps is None else _check_time_steps(profiles, steps)
    return {
        key: values.loc[rows].copy()
        for key, values in profiles.items()
        if storages or key[0] != "storage"
    }


def four_bus_feeder() -> pandapowerNet:
    """A 20 kV feeder with two stepwise wind farms, a solar park, and an overloaded cable."""
    net = pp.create_empty_network(name="four-bus feeder")
    places = {"Grid": (0, 0), "Substation": (1, 0), "Village": (2.2, 0), "Hill": (3.2, 0.7)}
    grid, substation, village, hill = (
        pp.create_bus(
            net,
            110.0 if name == "Grid" else 20.0,
            name,
            geodata=place,
            min_vm_pu=0.95,
            max_vm_pu=1.05,
        )
        for name, place in places.items()
    )
    pp.create_ext_grid(net, grid, vm_pu=1.02)
    pp.create_transformer(
        net,
        grid,
        substation,
        "25 MVA 110/20 kV",
        name="Main transformer",
        max_loading_percent=100.0,
    )
    cable = "NA2XS2Y 1x185 RM/25 12/20 kV"
    pp.create_line(
        net, substation, village, 4.0, cable, name="Village cable", max_loading_percent=100.0
    )
    pp.create_line(net, village, hill, 5.0, cable, name="Hill cable", max_loading_percent=100.0)
    pp.create_load(net, village, p_mw=2.0, q_mvar=0.5, sn_mva=2.5, name="Village")
    farms = [
        pp.create_sgen(net, hill, p_mw=7.5, sn_mva=8.0, name="Hill farm"),
        pp.create_sgen(net, village, p_mw=5.5, sn_mva=6.0, name="Meadow farm"),
    ]
    pp.create_sgen(net, village, p_mw=3.0, sn_mva=3.0, name="Solar park", controllable=True)
    create_discrete_sgens(net, farms)
    return net


@functools.lru_cache(maxsize=2)
def _load(grid: str) -> tuple[pandapowerNet, Profiles]:
    import simbench

    if grid not in simbench.collect_all_simbench_codes():
        raise InputError(
            f"{grid!r} is no SimBench code. simbench.collect_all_simbench_codes() lists them."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        net = simbench.get_simbench_net(grid)
        profiles = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    del net["profiles"]
    net.load = net.load.fillna(dict.fromkeys(LOAD_SHARE_COLUMNS, 0.0))  # blank in simbench 1.6.1
    profiles["sgen", "p_mw"] = profiles["sgen", "p_mw"].clip(lower=0)
    return net, {key: values for key, values in profiles.items() if not values.empty}


def _controllable(storage: pd.DataFrame) -> pd.DataFrame:
    # Despite its name, SimBench's column holds a share.
    efficiency = storage.get("efficiency_percent", 1.0)
    return storage.assign(
        controllable=True,
        min_p_mw=-storage.sn_mva,
        max_p_mw=storage.sn_mva,
        charge_efficiency=efficiency,
        discharge_efficiency=efficiency,
        **dict.fromkeys(("p_mw", "q_mvar", "min_q_mvar", "max_q_mvar"), 0.0),
    )


def _check_time_steps(profiles: Profiles, time_steps: list[int]) -> list[int]:
    known = profiles["load", "p_mw"].index
    for step in time_steps:
        if step not in known:
            raise InputError(f"time_step={step!r} is not in the year. Give 0 to {known[-1]}.")
    return time_steps


def _parallel_groups(net: pandapowerNet) -> list[str]:
    busbar = busbar_of_bus(net.switch[(net.switch.et == "b") & net.switch.closed])
    return [f"to bus {busbar.get(bus, bus)}" for bus in net.trafo.lv_bus]
