"""Warn of power that no slack reaches."""

from __future__ import annotations

import functools

import numpy as np
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Bools
from pp_discrete_opf.errors import listing, warn
from pp_discrete_opf.grid.columns import flags, numbers

_PHASES = ("p_a_mw", "p_b_mw", "p_c_mw")


def warn_of_unsupplied_power(net: pandapowerNet, supplied: Bools) -> None:
    """`supplied` marks the rows of net.bus that a slack reaches."""
    cut_off = net.bus.index.to_numpy()[~supplied & flags(net, "bus", "in_service", True)]
    if not len(cut_off):
        return
    power_mw = {"load": 0.0, "feed-in": 0.0}
    for kind, table, columns in (
        ("load", "load", ("p_mw",)),
        ("load", "storage", ("p_mw",)),
        ("load", "motor", ("pn_mech_mw",)),
        ("load", "ward", ("ps_mw", "pz_mw")),
        ("load", "xward", ("ps_mw", "pz_mw")),
        ("load", "asymmetric_load", _PHASES),
        ("feed-in", "sgen", ("p_mw",)),
        ("feed-in", "gen", ("p_mw",)),
        ("feed-in", "asymmetric_sgen", _PHASES),
    ):
        lost = np.isin(net[table].bus.to_numpy(), cut_off) & flags(net, table, "in_service", True)
        read = functools.partial(numbers, net, table)
        p_mw = sum(map(read, columns)) * read("scaling", 1.0)
        if table == "motor":
            p_mw *= read("loading_percent") / read("efficiency_percent")
        power_mw[kind] += float(abs(p_mw[lost]).sum())
    if any(power_mw.values()):
        warn(
            f"Bus {listing(cut_off)}: no connection to a slack, so {power_mw['load']:g} MW of load "
            f"is unserved and {power_mw['feed-in']:g} MW of feed-in is lost. The rest of the net "
            "is solved. Check the switches and in_service flags."
        )
