"""Refuse nets that cannot be modelled."""

from __future__ import annotations

import numpy as np
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Bools
from pp_discrete_opf.errors import InputError, listing
from pp_discrete_opf.grid.columns import flags, numbers
from pp_discrete_opf.tables.cells import cell

# About ten times the largest grid of the benchmarks; more is refused before it fills the memory.
MAX_BUSES = 100_000
MAX_DISCRETE_ROWS = 20_000  # twenty times the most devices of the benchmarks
LOAD_SHARE_COLUMNS = tuple(f"const_{kind}_percent" for kind in ("i_p", "z_p", "i_q", "z_q"))

_NOT_MODELLED = (
    *("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc"),
    *("bus_dc", "line_dc", "load_dc", "source_dc"),
)
_POWER = ("p_mw", "q_mvar", "scaling")
_PHASES = ("p_a_mw", "p_b_mw", "p_c_mw", "q_a_mvar", "q_b_mvar", "q_c_mvar", "scaling")
_WARD = ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar")
_WINDINGS = ("hv", "mv", "lv")

# pandapower multiplies these by 0 for an element out of service, so NaN spreads from there too.
_FINITE_IN_ALL_ROWS = {
    **dict.fromkeys(("load", "sgen", "storage"), _POWER),
    **dict.fromkeys(("asymmetric_load", "asymmetric_sgen"), _PHASES),
    "motor": ("pn_mech_mw", "cos_phi", "efficiency_percent", "loading_percent", "scaling"),
    "shunt": ("p_mw", "q_mvar", "step"),
    "ward": _WARD,
    "xward": (*_WARD, "r_ohm", "x_ohm", "vm_pu"),
}
_FINITE_IN_SERVICE = {
    "gen": ("p_mw", "scaling"),
    "ext_grid": ("va_degree",),
    "dcline": ("p_mw", "loss_percent", "loss_mw"),
    "line": ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "g_us_per_km"),
    "trafo": ("vk_percent", "vkr_percent", "pfe_kw", "i0_percent", "shift_degree"),
    "trafo3w": (
        *(f"{kind}_{side}_percent" for kind in ("vk", "vkr") for side in _WINDINGS),
        *("pfe_kw", "i0_percent", "shift_mv_degree", "shift_lv_degree"),
    ),
    "impedance": ("rft_pu", "xft_pu", "rtf_pu", "xtf_pu"),
}
_POSITIVE_IN_SERVICE = {
    "bus": ("vn_kv",),
    "gen": ("vm_pu",),
    "ext_grid": ("vm_pu",),
    "dcline": ("vm_from_pu", "vm_to_pu"),
    "line": ("length_km", "parallel", "df"),
    "trafo": ("sn_mva", "vn_hv_kv", "vn_lv_kv", "parallel", "df"),
    "trafo3w": tuple(name.format(side) for name in ("sn_{}_mva", "vn_{}_kv") for side in _WINDINGS),
    "impedance": ("sn_mva",),
}
_BUS_COLUMNS = {
    **dict.fromkeys((*_FINITE_IN_ALL_ROWS, "gen", "ext_grid", "switch"), ("bus",)),
    **dict.fromkeys(("line", "impedance", "dcline"), ("from_bus", "to_bus")),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
}
SWITCHED_TABLES = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}


def require_net(net: object) -> None:
    if not isinstance(net, pandapowerNet):
        raise InputError(
            f"Got a {type(net).__name__} in place of the net. Pass the pandapower net."
        )


def _check_size(net: pandapowerNet) -> None:
    rows = sum(len(net[name]) for name in net if name.startswith("discrete_"))
    for count, most, what in (
        (len(net.bus), MAX_BUSES, "buses"),
        (rows, MAX_DISCRETE_ROWS, "rows in its discrete tables"),
    ):
        if count > most:
            raise InputError(
                f"The net has {count} {what}; at most {most} are supported. "
                "Split it, for example with pandapower's select_subnet."
            )


def check_net(net: pandapowerNet) -> None:
    require_net(net)
    _check_size(net)
    for table in _NOT_MODELLED:
        if len(net.get(table, ())):
            active = net[table].index[flags(net, table, "in_service", True)]
            if len(active):
                raise InputError(
                    f"net.{table}, rows {listing(active)}: FACTS devices and DC grids are not "
                    "modelled. Set them out of service, or replace them by a gen, shunt or dcline."
                )
    for table in ("bus", *_BUS_COLUMNS):
        index = net[table].index
        if index.has_duplicates:
            raise InputError(
                f"net.{table}: the index {index[index.duplicated()][0]} occurs twice. "
                "Give each row its own."
            )
    _check_references(net)
    _check_numbers(net)
    has_slack = flags(net, "gen", "slack", False) & flags(net, "gen", "in_service", True)
    if not (has_slack.any() or flags(net, "ext_grid", "in_service", True).any()):
        raise InputError(
            "net.ext_grid has no row in service. Add an ext_grid, or a gen with slack=True."
        )


def refuse_where(net: pandapowerNet, table: str, column: str, bad: Bools, problem: str) -> None:
    """Raise for the first row marked `bad`."""
    if bad.any():
        row = net[table].index[bad][0]
        value = net[table][column].to_numpy()[bad][0] if column in net[table] else None
        raise InputError(f"{cell(table, row, column)}: {value} {problem}")


def _check_references(net: pandapowerNet) -> None:
    buses = net.bus.index.to_numpy()
    for table, columns in _BUS_COLUMNS.items():
        for column in columns if len(net[table]) else ():
            unknown = ~np.isin(net[table][column].to_numpy(), buses)
            refuse_where(net, table, column, unknown, "is no bus. Use an index of net.bus.")
    for kind, table in SWITCHED_TABLES.items() if len(net.switch) else ():
        unknown = ~np.isin(net.switch.element.to_numpy(), net[table].index.to_numpy())
        problem = f"is no {table}. Use an index of net.{table}, or drop the switch."
        refuse_where(
            net, "switch", "element", unknown & (net.switch.et == kind).to_numpy(), problem
        )


def _check_numbers(net: pandapowerNet) -> None:
    for required, lowest, everywhere in (
        (_FINITE_IN_ALL_ROWS, -np.inf, True),
        (_FINITE_IN_SERVICE, -np.inf, False),
        (_POSITIVE_IN_SERVICE, 0.0, False),
    ):
        problem = f"cannot be used. Give a finite number{' above 0' if lowest == 0 else ''}."
        for table, columns in required.items():
            for column in columns if len(net[table]) else ():
                values = numbers(net, table, column)
                is_bad = ~(np.isfinite(values) & (values > lowest))
                active = everywhere | flags(net, table, "in_service", True)
                refuse_where(net, table, column, is_bad & active, problem)
    for table, column, resistances in (
        ("line", "x_ohm_per_km", ("r_ohm_per_km",)),
        ("impedance", "xft_pu", ("rft_pu",)),
        ("trafo", "vk_percent", ()),
    ):
        is_zero = np.all(
            [numbers(net, table, name) == 0 for name in (column, *resistances)], axis=0
        )
        problem = "leaves no impedance. Give one, or join the buses by a closed switch."
        refuse_where(net, table, column, is_zero & flags(net, table, "in_service", True), problem)
    too_large = abs(numbers(net, "trafo", "vkr_percent")) > abs(numbers(net, "trafo", "vk_percent"))
    too_large &= flags(net, "trafo", "in_service", True)
    refuse_where(net, "trafo", "vkr_percent", too_large, "exceeds 'vk_percent'. Lower it.")


def check_load_shares(net: pandapowerNet) -> None:
    """One blank share of a voltage-dependent load turns all of `runpp`'s voltages into NaN."""
    active = flags(net, "load", "in_service", True)
    problem = "cannot be used. Give 0 for constant power, or pass voltage_depend_loads=False."
    for column in LOAD_SHARE_COLUMNS:
        blank = active & ~np.isfinite(numbers(net, "load", column))
        refuse_where(net, "load", column, blank, problem)
