"""pandapower's `runpp` on a private copy of the net."""

from __future__ import annotations

import contextlib
import copy
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet
from pandapower.auxiliary import LoadflowNotConverged
from pandapower.pypower.idx_bus import BUS_TYPE, NONE, VA, VM
from pandapower.results import reset_results

from pp_discrete_opf.arrays import Complexes, Ints
from pp_discrete_opf.errors import InputError
from pp_discrete_opf.grid.head_start import HeadStart
from pp_discrete_opf.options import POWER_FLOW_OPTIONS, Options

_STORED_OPTIONS = (
    *POWER_FLOW_OPTIONS,
    *("enforce_q_lims", "enforce_p_lims", "neglect_open_switch_branches", "tolerance_mva"),
)
# runpp's Jacobian leaves out voltage-dependent loads, which then converge only linearly.
_MAX_ITERATIONS = 30
_ONLY_BUS_POWERS = {"bus_pq": True, "gen": False, "trafo": False}


def private_copy(net: pandapowerNet) -> pandapowerNet:
    """A copy whose element tables can be written, without results, controllers or profiles."""
    private = copy.copy(net)
    for name, value in net.items():
        if name.startswith("res_") or name in ("profiles", "output_writer"):
            del private[name]
        elif name == "controller":
            private[name] = value.iloc[:0].copy()
        elif isinstance(value, pd.DataFrame) and not name.startswith("_"):
            private[name] = value.copy()
    reset_results(private)
    private["_ppc"] = None
    return private


def runpp_arguments(net: pandapowerNet, options: Options) -> dict[str, Any]:
    """The options that set the physics: those given, then those stored in the net."""
    stored = net.get("user_pf_options") or {}
    for name in ("distributed_slack", "tdpf"):
        if stored.get(name):
            raise InputError(
                f"net.user_pf_options: {name!r} is not modelled. "
                f"Switch it off with pp.set_user_pf_options(net, {name}=False)."
            )
    given = {name: getattr(options, name) for name in POWER_FLOW_OPTIONS}
    return {
        **{name: stored[name] for name in _STORED_OPTIONS if name in stored},
        **{name: value for name, value in given.items() if value is not None},
        "numba": options.numba,
        "lightsim2grid": False,
        "max_iteration": _MAX_ITERATIONS,
    }


class PowerFlow:
    """Runs `runpp` on `net`, a private copy, and counts the runs."""

    def __init__(self, net: pandapowerNet, options: Options) -> None:
        self.arguments = runpp_arguments(net, options)
        self.net = private_copy(net)
        self.net["user_pf_options"] = {}
        self.runs = 0
        self._quiet = options.suppress_warnings
        self._kept: tuple[pandapowerNet, HeadStart] | None = None

    def run(self, start: Complexes | None = None, only_powers_changed: bool = False) -> bool:
        """Fill the result tables, from `runpp`'s own start or from node voltages.

        pandapower's conversion is left in the net even if the power flow diverges.
        """
        if only_powers_changed and self.keeps_conversion and self._run_recycled(start):
            return True
        self.runs += 1
        gens = self.net.gen
        initial: dict[str, Any] = {}
        if start is not None:
            at_buses = np.append(start, 1.0)[self.node_of_bus()]
            initial = {"init_vm_pu": abs(at_buses), "init_va_degree": np.angle(at_buses, deg=True)}
        for attempt in (initial, {"init": "flat"}):
            # runpp appends helper gens for dclines and leaves their columns behind.
            self.net["gen"] = gens.copy() if len(self.net.dcline) else gens
            try:
                return self.converges(self.net, **self.arguments, **attempt)
            except (FloatingPointError, UserWarning, ValueError, TypeError, LookupError) as error:
                # The DC start divides by each reactance; a flat start does not.
                if not isinstance(error, FloatingPointError) or attempt is not initial:
                    raise InputError(
                        f"pandapower's runpp cannot read this net: {error!r}. "
                        "Correct that first; pandapower's diagnostic helps to find the place."
                    ) from error
            finally:
                self.net["gen"] = gens
        raise AssertionError("the flat attempt returns or raises")

    def keep_conversion(self) -> None:
        """Let later runs that change only bus powers skip pandapower's conversion."""
        if not len(self.net.dcline) and not self.arguments.get("enforce_q_lims") and self.run():
            self._kept = (self.detached(), HeadStart(self.net)) if self.can_recycle() else None

    @property
    def keeps_conversion(self) -> bool:
        return self._kept is not None

    def _run_recycled(self, start: Complexes | None) -> bool:
        assert self._kept is not None
        # Always from the kept state, so that no run depends on the one before.
        kept, head_start = self._kept
        self.net.update(_conversion_of(kept))
        if start is None:
            start = head_start.voltages(self.net)
        if start is not None:
            set_start(self.net._ppc["bus"], start)
        self.runs += 1
        return self.converges(self.net, recycle=_ONLY_BUS_POWERS)

    def converges(self, net: pandapowerNet, **arguments: Any) -> bool:
        with self.quiet():
            try:
                pp.runpp(net, **arguments)
            except LoadflowNotConverged:
                return False
        return bool(net._ppc["success"])

    @contextlib.contextmanager
    def quiet(self) -> Iterator[None]:
        with warnings.catch_warnings():
            if self._quiet:
                warnings.simplefilter("ignore")
            yield

    def can_recycle(self) -> bool:
        """False for a net of slack buses alone, where pandapower skips the Newton method."""
        return "Sbus" in self.net._ppc["internal"]

    def detached(self) -> pandapowerNet:
        """The net with the same tables and a conversion of its own."""
        other = copy.copy(self.net)
        other.update(_conversion_of(self.net))
        return other

    def node_count(self) -> int:
        return int((self.net._ppc["bus"][:, BUS_TYPE] != NONE).sum())

    def node_of_bus(self) -> Ints:
        """For each row of net.bus its node in the conversion, or -1 if it is not supplied."""
        nodes = self.net._pd2ppc_lookups["bus"][self.net.bus.index.to_numpy()]
        return np.where(nodes < self.node_count(), nodes, -1)

    def voltages(self) -> Complexes:
        return voltages_of(self.net._ppc["bus"][: self.node_count()])


def voltages_of(bus: Any) -> Complexes:
    return bus[:, VM] * np.exp(1j * np.deg2rad(bus[:, VA]))


def set_start(bus: Any, voltages: Complexes) -> None:
    bus[: len(voltages), VM] = abs(voltages)
    bus[: len(voltages), VA] = np.angle(voltages, deg=True)


def _conversion_of(net: pandapowerNet) -> dict[str, Any]:
    def arrays_copied(values: dict[str, Any]) -> dict[str, Any]:
        return {
            name: value.copy() if isinstance(value, np.ndarray) else value
            for name, value in values.items()
        }

    return {
        "_ppc": arrays_copied(net._ppc) | {"internal": arrays_copied(net._ppc["internal"])},
        "_pd2ppc_lookups": arrays_copied(net._pd2ppc_lookups),
        "_options": dict(net._options),
        "_is_elements": net._is_elements,
    }
