"""The options of a run, checked once."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Callable, Iterator, KeysView, Mapping, ValuesView
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Literal, get_args

import numpy as np

from pp_discrete_opf.errors import InputError, UnknownOptionError, listing, suggestion, warn

Method = Literal["deflation", "two_step", "milp", "branch_and_bound"]
ObjectiveName = Literal["curtailment", "cost", "redispatch", "losses", "voltage_deviation"]
Sharing = Literal["least", "equal"]
FlowLimit = Literal["current", "apparent_power"]
Rounding = Literal["down", "nearest", "up"]
OnInfeasible = Literal["raise", "best_effort"]
ConfirmOutages = Literal["critical", "all"]
Init = Literal["pf", "flat", "results", "dc", "auto"]
FLOW_LIMITS = get_args(FlowLimit)
MOST_VALUES = 100_000  # of one argument, which may be an endless iterator

# These change the physics, so they hold for the model and for every power flow alike.
PHYSICS_OPTIONS = (
    "calculate_voltage_angles",
    "trafo_model",
    "trafo_loading",
    "trafo3w_losses",
    "voltage_depend_loads",
    "consider_line_temperature",
    "switch_rx_ratio",
    "enforce_p_lims",
    "enforce_q_lims",
    "neglect_open_switch_branches",
    "distributed_slack",
)

# Keywords of runopp and runpp that steer solvers which are not used here.
_WITHOUT_EFFECT = (
    *("PDIPM_FEASTOL", "PDIPM_GRADTOL", "PDIPM_COMPTOL", "PDIPM_COSTTOL", "PDIPM_MAX_IT"),
    *("SCPDIPM_RED_IT", "OPF_VIOLATION", "OPF_ALG", "OPF_IGNORE_ANG_LIM", "VERBOSE"),
    *("cost_function", "algorithm", "lightsim2grid", "use_umfpack", "permc_spec", "v_debug"),
    *("init_vm_pu", "init_va_degree", "delta_q"),
)
_FLOW_LIMIT_OF_PYPOWER = {0: "apparent_power", 2: "current"}

# What pandapower's run_timeseries and run_control pass on to their `run` function.
_LOOP_ARGUMENTS = (
    "run",
    "recycle",
    "only_v_results",
    "continue_on_divergence",
    "check_each_level",
    "output_writer",
    "progress_function",
    "start_step",
    "stop_step",
)

_FLAG = (True, False)
_CHOICES: dict[str, tuple[Any, ...]] = {
    "method": get_args(Method),
    "objective": (*get_args(ObjectiveName), None),
    "flow_limit": FLOW_LIMITS,
    "sharing": get_args(Sharing),
    **dict.fromkeys(("run_control", "allow_new_loops", "keep_redundancy", "resupply"), _FLAG),
    "rounding": get_args(Rounding),
    "on_infeasible": get_args(OnInfeasible),
    "confirm_outages": get_args(ConfirmOutages),
    "init": get_args(Init),
    "trafo_model": ("t", "pi", None),
    "trafo_loading": ("current", "power", None),
    "trafo3w_losses": ("hv", "mv", "lv", "star", None),
    "calculate_voltage_angles": (*_FLAG, "auto", None),
    **dict.fromkeys(
        ("progress", "voltage_depend_loads", "consider_line_temperature"), (*_FLAG, None)
    ),
    **dict.fromkeys(PHYSICS_OPTIONS[-4:], (*_FLAG, None)),
    **dict.fromkeys(
        ("refine", "shortcuts", "verbose", "numba", "suppress_warnings", "check_connectivity"),
        _FLAG,
    ),
}


@dataclass(frozen=True)
class Options:
    """The arguments of `runopp_discrete`, which documents them."""

    is_single_call: ClassVar[bool] = True

    method: Method = "deflation"
    objective: ObjectiveName | None = None
    refine: bool = True
    flow_limit: FlowLimit = "current"
    time_limit: float | None = None
    progress: bool | None = None
    on_infeasible: OnInfeasible = "raise"
    nminus1_cases: Literal["all"] | Mapping[str, Any] | None = None
    confirm_outages: ConfirmOutages = "critical"
    resupply: bool = False
    max_switchings: int | None = None
    allow_new_loops: bool = False
    keep_redundancy: bool = False
    sharing: Sharing = "least"
    run_control: bool = False
    extend_model: Callable[[Any], object] | None = None
    rounding: Rounding = "down"
    weight_voltage: float = 1e10
    weight_loading: float = 1e6
    weight_objective: float = 10.0
    shortcuts: bool = True
    solver: Any = None
    solver_options: Mapping[str, Any] | None = None
    calculate_voltage_angles: bool | Literal["auto"] | None = None
    trafo_model: Literal["t", "pi"] | None = None
    trafo_loading: Literal["current", "power"] | None = None
    trafo3w_losses: Literal["hv", "mv", "lv", "star"] | None = None
    voltage_depend_loads: bool | None = None
    consider_line_temperature: bool | None = None
    switch_rx_ratio: float | None = None
    enforce_p_lims: bool | None = None
    enforce_q_lims: bool | None = None
    neglect_open_switch_branches: bool | None = None
    distributed_slack: bool | None = None
    tolerance_mva: float | None = None
    curative_minutes: float = 15.0
    max_iteration: int | Literal["auto"] | None = None
    init: Init = "pf"
    verbose: bool = False
    numba: bool = False
    suppress_warnings: bool = True
    check_connectivity: bool = True
    delta: float = 1e-10

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Options:
        known, arguments = [field.name for field in fields(cls)], dict(arguments)
        if "OPF_FLOW_LIM" in arguments:
            arguments["flow_limit"] = _flow_limit(arguments.pop("OPF_FLOW_LIM"), arguments)
        if arguments.pop("tdpf", False):
            raise InputError("tdpf=True is not modelled. Use consider_line_temperature=True.")
        accepted = (*known, *_LOOP_ARGUMENTS, *_WITHOUT_EFFECT, "OPF_FLOW_LIM")
        # PYPOWER's OUT_* only choose what it prints.
        idle = [name for name in arguments if name in _WITHOUT_EFFECT or name.startswith("OUT_")]
        for name in arguments:
            if name not in accepted and name not in idle:
                hint = suggestion(name, accepted) or " Pass solver settings in solver_options."
                raise UnknownOptionError(f"Unknown option {name!r}.{hint}")
        if idle:
            warn(
                f"{listing(idle, 20)}: no effect here, since other solvers are used. Leave "
                "it out; solver_options reach the NLP solver."
            )
        if isinstance(arguments.get("nminus1_cases"), Mapping):
            arguments["nminus1_cases"] = _read_once(arguments["nminus1_cases"])
        return cls(**{name: value for name, value in arguments.items() if name in known})

    def for_inner_loop(self) -> Options:
        """For a solve that is repeated, which then deflates in the space of the controls."""
        return StepOptions(**vars(self))

    def for_inner_search(self) -> Options:
        """For the many small searches of a study, which use the quickest method."""
        is_bonmins = self.method == "branch_and_bound"
        return replace(
            self, method="milp", solver_options=None if is_bonmins else self.solver_options
        )

    @property
    def names_a_solver(self) -> bool:
        """Whether the user wants to steer or watch the NLP solver, which must then be used."""
        has_settings = self.solver_options and self.method != "branch_and_bound"
        return bool(self.solver is not None or has_settings or self.verbose)

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            check_choice(name, getattr(self, name), choices)
        for name in (
            "weight_voltage",
            "weight_loading",
            "weight_objective",
            "delta",
            "curative_minutes",
        ):
            self._check_number(name)
        for name in ("time_limit", "switch_rx_ratio", "tolerance_mva"):
            if getattr(self, name) not in (None, math.inf):
                self._check_number(name)
        if self.max_iteration not in (None, "auto"):
            self._check_number("max_iteration")
        if self.max_switchings not in (None, math.inf):
            self._check_number("max_switchings")
            if self.max_switchings != int(self.max_switchings or 0):
                raise InputError(
                    f"max_switchings={self.max_switchings!r} is not allowed. Give a whole number."
                )
        if self.solver_options is not None and not isinstance(self.solver_options, Mapping):
            raise InputError("solver_options must be a dict, such as {'max_iter': 500}.")
        if self.extend_model is not None and not callable(self.extend_model):
            raise InputError(
                "extend_model must be a function, which is called with the Pyomo model."
            )
        if self.resupply and self.nminus1_cases is None:
            raise InputError("resupply needs the outages to plan for. Pass nminus1_cases='all'.")
        if self.solver is not None and self.method == "branch_and_bound":
            raise InputError("method='branch_and_bound' always runs on Bonmin. Leave solver out.")

    def _check_number(self, name: str) -> None:
        value = getattr(self, name)
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not (is_number and 0 <= float(value) < math.inf):
            raise InputError(f"{name}={value!r} is not allowed. Give a number of 0 or more.")


class StepOptions(Options):
    """For the many steps of a study, which deflate in the space of the controls."""

    is_single_call = False


def _read_once(cases: Any) -> Any:
    """Each worker and each pass over the outages must see what an iterator gives."""
    if isinstance(cases, Mapping):
        return {key: _read_once(value) for key, value in cases.items()}
    if isinstance(cases, Iterator):
        return list(itertools.islice(cases, MOST_VALUES + 1))  # too many are refused when read
    return list(cases) if isinstance(cases, KeysView | ValuesView) else cases


def _flow_limit(code: Any, arguments: Mapping[str, Any]) -> str:
    meant = _FLOW_LIMIT_OF_PYPOWER.get(code) if isinstance(code, numbers.Real) else None  # type: ignore[call-overload]
    if meant is None:
        raise InputError(
            f"OPF_FLOW_LIM={code!r} is not supported. Give 0 for apparent power, or 2 for current."
        )
    if arguments.get("flow_limit", Options.flow_limit) not in (meant, Options.flow_limit):
        raise InputError(f"OPF_FLOW_LIM={code!r} contradicts flow_limit. Give only one of the two.")
    return meant


def check_choice(name: str, value: object, choices: tuple[Any, ...]) -> None:
    if not isinstance(value, str | int | np.bool_ | None) or value not in choices:
        words = [choice for choice in choices if isinstance(choice, str)]
        raise InputError(
            f"Unknown {name} {value!r}.{suggestion(value, words)} "
            f"Choose from {', '.join(map(repr, choices))}."
        )
