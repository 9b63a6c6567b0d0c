"""pandapower's `runpp` on a private copy of the net."""

from __future__ import annotations

import contextlib
import copy
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet
from pandapower.auxiliary import LoadflowNotConverged
from pandapower.pypower.idx_bus import VA, VM
from pandapower.results import reset_results

from pp_discrete_opf.arrays import Complexes
from pp_discrete_opf.errors import InputError
from pp_discrete_opf.grid.columns import flags, numbers, write_numbers
from pp_discrete_opf.grid.network import bus_nodes, node_count
from pp_discrete_opf.grid.q_control import QControl, der_controllers, next_q_mvar, read_q_controls
from pp_discrete_opf.grid.slacks import common_start_voltages
from pp_discrete_opf.options import PHYSICS_OPTIONS, Options
from pp_discrete_opf.plausibility.controllers import warn_of_unmodelled_controllers
from pp_discrete_opf.scenario.scenario import Scenario, Values

TOLERANCE_MVA = 1e-8  # runpp's default
# runpp's Jacobian leaves out voltage-dependent loads, which then converge only linearly.
MAX_ITERATION = 30
MOST_CONTROLLER_STEPS = 30  # as in pandapower's run_control
_ONLY_BUS_POWERS = {"bus_pq": True, "gen": False, "trafo": False}


def private_copy(net: pandapowerNet) -> pandapowerNet:
    """A copy whose element tables can be written, without results or profiles.

    Of the controllers only the `DERController`s stay, which are never changed or run on it.
    """
    private = copy.copy(net)
    for name, value in net.items():
        if name.startswith("res_") or name in ("profiles", "output_writer"):
            del private[name]
        elif name == "controller":
            private[name] = value.loc[der_controllers(net).index].copy()
        elif isinstance(value, pd.DataFrame) and not name.startswith("_"):
            private[name] = value.copy()
    reset_results(private)
    private["_ppc"] = None
    return private


def users_options(net: pandapowerNet, options: Options) -> dict[str, Any]:
    """What the user's own `runpp` runs with: the options given, then those stored in the net."""
    names = (*PHYSICS_OPTIONS, "tolerance_mva", "max_iteration")
    passed = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    merged = dict(net.get("user_pf_options") or {}) | passed
    if merged.get("tdpf"):
        raise InputError(
            "net.user_pf_options: 'tdpf' is not modelled. "
            "Switch it off with pp.set_user_pf_options(net, tdpf=False)."
        )
    return merged


class Runpp:
    """Runs `runpp` on `net`, a private copy, and counts the runs.

    It takes the physics from the user's options, but always Newton's method, and at least
    runpp's default accuracy where that can be reached.
    """

    def __init__(self, net: pandapowerNet, options: Options) -> None:
        asked = self.users_options = users_options(net, options)
        most = asked.get("max_iteration", "auto")
        most = MAX_ITERATION if most == "auto" else max(most, MAX_ITERATION)
        self.arguments: dict[str, Any] = {
            name: asked[name] for name in PHYSICS_OPTIONS if name in asked
        } | {
            "numba": options.numba,
            "lightsim2grid": False,
            "max_iteration": most,
            "tolerance_mva": min(asked.get("tolerance_mva", TOLERANCE_MVA), TOLERANCE_MVA),
        }
        self.net = private_copy(net)
        self.net["user_pf_options"] = {}
        self.q_controls: dict[int, QControl] = {}
        if options.run_control:
            self.q_controls = read_q_controls(net, bool(self.arguments.get("enforce_q_lims")))
            warn_of_unmodelled_controllers(net)
        self._runs = [0]  # shared with its variants
        self.has_conflicting_voltages = False
        self._quiet = options.suppress_warnings
        self._kept: pandapowerNet | None = None

    @property
    def runs(self) -> int:
        return self._runs[0]

    @property
    def recycles(self) -> bool:
        return self._kept is not None

    def on(self, net: pandapowerNet, only_powers_differ: bool = False) -> Runpp:
        """For a scenario of the private net."""
        other = copy.copy(self)
        other.net, other._kept = net, self._kept if only_powers_differ else None
        return other

    def run(self, start: Complexes | None = None) -> bool:
        """Fill the result tables, from `runpp`'s own start or from node voltages.

        pandapower's conversion is left in the net even if the power flow diverges.
        """
        if self._kept is not None and start is not None:
            # Always from the kept conversion, so that no run depends on the one before.
            self.net.update(_conversion_of(self._kept))
            set_start(self.net._ppc["bus"], start)
            if self.converges(self.net, recycle=_ONLY_BUS_POWERS):
                return True
        initial = {} if start is None else start_at(np.append(start, 1.0)[bus_nodes(self.net)])
        loose = self.users_options.get("tolerance_mva", TOLERANCE_MVA)
        return self.run_on(self.net, initial) or (
            loose > TOLERANCE_MVA and self.run_on(self.net, initial | {"tolerance_mva": loose})
        )

    def voltages_alone(self, start: Complexes) -> Complexes | None:
        """A recycled run that spares the result tables, which are most of its work."""
        if self._kept is None:
            return None
        net = self.detached()
        net._options["only_v_results"] = True
        set_start(net._ppc["bus"], start)
        return node_voltages(net) if self.converges(net, recycle=_ONLY_BUS_POWERS) else None

    def run_on(self, net: pandapowerNet, changes: Mapping[str, Any]) -> bool:
        """A full run on the private net or a variant of it, with some arguments changed."""
        try:
            try:
                return self._run_converting(net, self.arguments | dict(changes))
            except FloatingPointError:  # the DC start divides by each reactance
                loose = {name: value for name, value in changes.items() if "init" not in name}
                return self._run_converting(net, self.arguments | loose | {"init": "flat"})
        except InputError:
            raise
        except (
            FloatingPointError,
            UserWarning,
            ValueError,
            TypeError,
            LookupError,
            NotImplementedError,
        ) as error:
            raise InputError(
                f"pandapower's runpp cannot read this net: {error!r}. "
                "Correct that first; pandapower's diagnostic helps to find the place."
            ) from error

    def _run_converting(self, net: pandapowerNet, arguments: Mapping[str, Any]) -> bool:
        sources = {table: net[table] for table in ("ext_grid", "gen", "dcline")}
        replaced = common_start_voltages(net)
        self.has_conflicting_voltages = bool(replaced)
        # runpp appends a gen for each end of a dcline, and leaves their columns behind.
        if replaced or len(net.dcline):
            net.update({table: frame.copy() for table, frame in sources.items()})
        try:
            for (table, element, column), vm_pu in replaced.items():
                write_numbers(net, table, column, [element], [vm_pu])
            start = {} if "init" in arguments else {"init_vm_pu": _mean_setpoint_pu(net)}
            return self.converges(net, **start | dict(arguments))
        finally:
            net.update(sources)

    def at_rest(self, net: pandapowerNet, *starts: Mapping[str, Any]) -> pandapowerNet | None:
        """Solved from the first start that converges, with the controllers run until they rest."""
        for _ in range(MOST_CONTROLLER_STEPS):
            try:
                if not any(self.run_on(net, start) for start in starts):
                    break
            except InputError:  # such as a distributed slack that has lost all its weights
                break
            if not (steps := self.on(net).controller_steps()):
                return net
            cells = Values("sgen", "q_mvar", list(steps), list(steps.values()))
            net = Scenario(values=[cells]).net(net)
        return None

    def controller_steps(self) -> dict[int, float]:
        """By sgen, the Q of `runpp(run_control=True)`'s next step. Empty if it would stop here."""
        net = self.net
        steps: dict[int, float] = {}
        if self.q_controls:
            is_supplied = net.res_bus.vm_pu.notna()[net.sgen.bus].to_numpy()
            active = set(net.sgen.index[is_supplied & flags(net, "sgen", "in_service", True)])
        for control in dict.fromkeys(self.q_controls.values()):
            sgens = [
                at for at, other in self.q_controls.items() if other is control and at in active
            ]
            if sgens and (q_mvar := next_q_mvar(net, control, sgens)) is not None:
                steps.update(zip(sgens, q_mvar.tolist(), strict=True))
        return steps

    def keep_conversion(self) -> bool:
        """Let later runs that change only bus powers skip pandapower's conversion, if they can."""
        clips = self.arguments.get("enforce_q_lims") or self.arguments.get("enforce_p_lims")
        moves = (
            self.q_controls
            or self.arguments.get("distributed_slack")
            or len(self.net.get("discrete_gen", ()))
        )
        can = not (clips or moves or len(self.net.dcline)) and self.run() and self.has_unknowns()
        if can and not self.has_conflicting_voltages:
            self._kept = self.detached()
        return self._kept is not None

    def converges(self, net: pandapowerNet, **arguments: Any) -> bool:
        self._runs[0] += 1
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

    def has_unknowns(self) -> bool:
        """False for a net of slack buses alone, where pandapower skips the Newton method."""
        return "Sbus" in self.net._ppc["internal"]

    def detached(self) -> pandapowerNet:
        """The net with the same tables and a conversion of its own."""
        other = copy.copy(self.net)
        other.update(_conversion_of(self._kept or self.net))
        return other


def _mean_setpoint_pu(net: pandapowerNet) -> float:
    """Where `runpp` starts by default. Its own queries for this take a third of its time."""
    setpoints_pu = [
        numbers(net, table, "vm_pu")[flags(net, table, "in_service", True)]
        for table in ("ext_grid", "gen")
    ]
    return float(sum(map(np.sum, setpoints_pu)) / max(sum(map(len, setpoints_pu)), 1))


def start_at(bus_voltages_pu: Complexes) -> dict[str, Any]:
    """As lists, since `runpp` fails on arrays if the net has a trafo3w or an xward."""
    return {
        "init_vm_pu": abs(bus_voltages_pu).tolist(),
        "init_va_degree": np.angle(bus_voltages_pu, deg=True).tolist(),
    }


def node_voltages(net: pandapowerNet) -> Complexes:
    """Of the net's last power flow."""
    bus = net._ppc["bus"][: node_count(net)]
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
