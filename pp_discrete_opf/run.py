"""`runopp_discrete` and `build_model`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pyomo.environ as pyo
from pandapower import pandapowerNet

from pp_discrete_opf.clock import Clock
from pp_discrete_opf.grid import checks
from pp_discrete_opf.grid.problem import stored_state
from pp_discrete_opf.model.compiled import CompiledModel
from pp_discrete_opf.model.user_changes import call
from pp_discrete_opf.options import (
    ConfirmOutages,
    FlowLimit,
    Init,
    Method,
    ObjectiveName,
    OnInfeasible,
    Options,
    Rounding,
    Sharing,
)
from pp_discrete_opf.progress import progress_bar
from pp_discrete_opf.reduced.space import ControlSpace
from pp_discrete_opf.results.result import DiscreteOPFResult, make_result
from pp_discrete_opf.results.tables import invalidate, write_results
from pp_discrete_opf.studies.confirmation import warn_if_not_reproducible
from pp_discrete_opf.studies.extension import named_model
from pp_discrete_opf.studies.references import with_references
from pp_discrete_opf.studies.secure import warn_of_outages, with_resupply
from pp_discrete_opf.studies.snapshot import Study
from pp_discrete_opf.studies.solve import solve, violations_before


def runopp_discrete(
    net: pandapowerNet,
    method: Method = Options.method,
    *,
    objective: ObjectiveName | None = Options.objective,
    refine: bool = Options.refine,
    flow_limit: FlowLimit = Options.flow_limit,
    time_limit: float | None = Options.time_limit,
    progress: bool | None = Options.progress,
    on_infeasible: OnInfeasible = Options.on_infeasible,
    nminus1_cases: Literal["all"] | Mapping[str, Any] | None = Options.nminus1_cases,
    confirm_outages: ConfirmOutages = Options.confirm_outages,
    resupply: bool = Options.resupply,
    curative_minutes: float = Options.curative_minutes,
    max_switchings: int | None = Options.max_switchings,
    allow_new_loops: bool = Options.allow_new_loops,
    keep_redundancy: bool = Options.keep_redundancy,
    sharing: Sharing = Options.sharing,
    run_control: bool = Options.run_control,
    extend_model: Callable[[pyo.ConcreteModel], object] | None = Options.extend_model,
    rounding: Rounding = Options.rounding,
    weight_voltage: float = Options.weight_voltage,
    weight_loading: float = Options.weight_loading,
    weight_objective: float = Options.weight_objective,
    shortcuts: bool = Options.shortcuts,
    solver: Any = Options.solver,
    solver_options: Mapping[str, Any] | None = Options.solver_options,
    calculate_voltage_angles: bool | Literal["auto"] | None = Options.calculate_voltage_angles,
    trafo_model: Literal["t", "pi"] | None = Options.trafo_model,
    trafo_loading: Literal["current", "power"] | None = Options.trafo_loading,
    trafo3w_losses: Literal["hv", "mv", "lv", "star"] | None = Options.trafo3w_losses,
    voltage_depend_loads: bool | None = Options.voltage_depend_loads,
    consider_line_temperature: bool | None = Options.consider_line_temperature,
    switch_rx_ratio: float | None = Options.switch_rx_ratio,
    enforce_p_lims: bool | None = Options.enforce_p_lims,
    enforce_q_lims: bool | None = Options.enforce_q_lims,
    neglect_open_switch_branches: bool | None = Options.neglect_open_switch_branches,
    distributed_slack: bool | None = Options.distributed_slack,
    tolerance_mva: float | None = Options.tolerance_mva,
    max_iteration: int | Literal["auto"] | None = Options.max_iteration,
    init: Init = Options.init,
    verbose: bool = Options.verbose,
    numba: bool = Options.numba,
    suppress_warnings: bool = Options.suppress_warnings,
    check_connectivity: bool = Options.check_connectivity,
    delta: float = Options.delta,
    **other: Any,
) -> DiscreteOPFResult:
    """Run an AC optimal power flow in which the devices of the `discrete_*` tables move in steps.

    The `res_*` tables, `res_cost` and `OPF_converged` are filled as after `pp.runopp`, from a
    `runpp` that confirms the result. The input tables stay as they are; see `apply_setpoints`.

    Args:
        net: The pandapower net.
        method: "deflation" (Heid et al.), "milp" (quickest), "two_step" (round once) or
            "branch_and_bound" (the slow reference).
        objective: "curtailment" in MW, "cost" from `poly_cost` and `pwl_cost`, "redispatch" at
            the prices in `poly_cost`, "losses" in MW, or the squared
            "voltage_deviation" from `vm_set_pu`. None means "cost" if the net has cost
            rows, and else "curtailment".
        refine: Improve deflation's result by a sequential MILP. False gives the plain method.
        flow_limit: Limit branches by "current", as `loading_percent` does, or "apparent_power".
        time_limit: Seconds after which the best confirmed solution so far is returned.
        progress: Show a progress bar. None shows one after two seconds in a terminal or notebook.
        on_infeasible: "raise", or "best_effort" to write the least-violating setpoints.
        nminus1_cases: The outages that the setpoints must hold in: "all" lines and transformers,
            or a dict as for pandapower's `run_contingency`.
        confirm_outages: Which of them `runpp` confirms: the "critical" ones and a sample, or "all".
        resupply: After each outage, switch to supply as much of the lost load as the limits allow.
            The failed element alone is isolated.
        curative_minutes: For how long a storage must have the energy for its curative action.
        max_switchings: The most operations, before a fault and after each; a group counts once.
        allow_new_loops: Let switching give a voltage level more loops than it has.
        keep_redundancy: Forbid switching that makes a bus depend on a single branch.
        sharing: "least" curtails least in total; "equal" first makes the largest curtailed share
            of any unit least.
        run_control: Let sgens follow their `DERController`, inside the optimisation.
        extend_model: A function that adds constraints, or `extra_cost`, to the Pyomo model that it
            is called with. The model has the names of `build_model`.
        rounding: How two-step rounds: "down", "nearest" or "up".
        weight_voltage: Deflation's weight per V² of voltage excess, referred to 110 kV.
        weight_loading: Its weight per kVA² of branch excess.
        weight_objective: Its weight per kW of the objective.
        shortcuts: False runs the paper's literal loop, with a solve and all power flows for each
            removal. It makes the same choices, far more slowly.
        solver: A Pyomo NLP solver, by name or as an instance, in place of the bundled IPOPT.
        solver_options: Options for that solver, for IPOPT, or for Bonmin in "branch_and_bound".
        calculate_voltage_angles, trafo_model, trafo_loading, trafo3w_losses,
        voltage_depend_loads, consider_line_temperature, switch_rx_ratio, enforce_p_lims,
        enforce_q_lims, neglect_open_switch_branches, distributed_slack, tolerance_mva,
        max_iteration: As in `pp.runpp`. None takes the value from `net.user_pf_options`,
            or else `runpp`'s default.
        init: Start from a power flow ("pf", "dc", "auto"), "flat" voltages, or "results".
        verbose: Print the solver's log.
        numba: Let `runpp` use numba, which takes seconds to compile at first.
        suppress_warnings: Hide the warnings of the internal power flows.
        check_connectivity, delta: Accepted as in `pp.runopp`; neither is needed here.
        **other: `OPF_FLOW_LIM`; other keywords of `runopp` and `runpp`, which get a warning; and
            what pandapower's `run_timeseries` and `run_control` pass on.

    Returns:
        A `DiscreteOPFResult` with the status, the objective and how it was reached.

    Raises:
        InputError: The net, a table or an option cannot be used.
        InfeasibleError: No setpoints keep all limits; its `violations` say which stand in the way.
        NumericalError: The solver broke down.
        TimeLimitError: Time ran out before the first solution.
    """
    arguments = {name: value for name, value in locals().items() if name not in ("net", "other")}
    checks.require_net(net)
    try:
        return _run(net, Options.from_arguments(arguments | other))
    except BaseException:
        invalidate(net)
        raise


def _run(net: pandapowerNet, options: Options) -> DiscreteOPFResult:
    with progress_bar(options.progress, unit=" steps", leave=False) as bar:

        def tick(stage: str) -> None:
            bar.set_description(stage, refresh=False)
            bar.update()

        clock = Clock(options.time_limit, tick)
        with clock.timed("read"):
            snapshot = Study(net, options).read()
            snapshot.warn_of_doubtful_input(net)
        if options.init == "results":
            snapshot = replace(snapshot, start=stored_state(net, snapshot.problem))
        violations = violations_before(snapshot, clock)
        outcome = with_resupply(solve(snapshot, clock), options, clock)
    warn_if_not_reproducible(snapshot, outcome)
    if outcome.security is not None:
        warn_of_outages(snapshot, outcome.security.after)
    outcome = with_references(snapshot, outcome, clock)
    write_results(net, snapshot.study.rows, outcome)
    return make_result(net, options, outcome, violations, snapshot.runpp.runs, clock)


def build_model(net: pandapowerNet, **options: Any) -> pyo.ConcreteModel:
    """Build the Pyomo model of a net, with relaxed selectors, for experts to extend and solve.

    `p_mw`, `q_mvar`, flows such as `p_from_mw` and `q_hv_mvar`, `tap_pos` and `step` are indexed
    by table and element, `vm_pu` by bus, and the selectors `at_level` by table, element and the
    level's place in `levels_of[table, element]`. `cost` is the objective in MW or EUR, and
    includes what is assigned to `extra_cost`.

    The variables behind them are in per unit of `base_mva`. `p[u]` and `q[u]` belong to the element
    `units[u]`, `grid.vm[n]` and `grid.va[n]` to the node `n = node_of_bus[bus]`, and
    `selector[d, l]` to level `levels[d][l]` of the element `devices[d]`. With `nminus1_cases`,
    `outage["line 3"]` is a block like `grid` for the state after that outage.

    Args:
        net: The pandapower net, which is not changed.
        **options: `objective`, `flow_limit`, `nminus1_cases`, `extend_model` and the power flow
            options of `runopp_discrete`.

    Returns:
        The model, with the present power flow as its start values.
    """
    chosen = Options.from_arguments(options)
    snapshot = Study(net, replace(chosen, extend_model=None)).read()
    problem, before = snapshot.problem, snapshot.before
    if snapshot.outages is not None:
        problem = snapshot.outage_check.with_all_outages(problem)
    model, space = named_model(snapshot.runpp, problem), ControlSpace(problem)
    compiled = CompiledModel(model, problem, Clock())
    z = space.variables_at(before.state if before else problem.present_state(None))
    point = space.solve_from(z)
    x = compiled.start(space.circuit, z if point is None else point.z)
    for variable, value in zip(
        compiled.variables, np.clip(x, compiled.lower, compiled.upper).tolist(), strict=True
    ):
        variable.value = value
    if chosen.extend_model is not None:
        call(chosen.extend_model, model.pyomo)
    return model.pyomo
