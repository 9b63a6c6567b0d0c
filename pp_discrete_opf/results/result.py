"""The object that `runopp_discrete` returns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd
from pandapower import pandapowerNet

from pp_discrete_opf.clock import Clock
from pp_discrete_opf.grid import extension
from pp_discrete_opf.grid.columns import element_name
from pp_discrete_opf.options import Method, ObjectiveName, Options
from pp_discrete_opf.powerflow.readings import Reading
from pp_discrete_opf.results.outcome import Outcome, Status
from pp_discrete_opf.results.report import Report, Section
from pp_discrete_opf.results.switching import is_switch_state, switching_table
from pp_discrete_opf.results.tables import ACTION_TABLE, OUTAGE_TABLE, SETPOINT_TABLE
from pp_discrete_opf.results.violations import violation_table
from pp_discrete_opf.security.limits import limit_columns
from pp_discrete_opf.security.lost_supply import lost_supply_text

# Smaller changes of a setpoint are the solver's noise.
_NOTABLE_CHANGE = 1e-6
_STATUS = {
    "solved": "Solved, and confirmed by runpp",
    "time_limit": "Time limit reached; this is the best solution that runpp confirmed",
    "incomplete": "A solver broke down; this is the best solution that runpp confirmed",
    "best_effort": "Infeasible; these setpoints violate the limits least",
}


@dataclass(frozen=True, repr=False, eq=False)
class DiscreteOPFResult:
    """How a run went. Print it, or let a notebook show it.

    Attributes:
        status: "solved"; "time_limit" for the best solution when time ran out, or "incomplete"
            when a solver broke down; "best_effort" for the least-violating setpoints.
        message: Why the status is not "solved".
        method: The method that was asked for.
        objective_name: The objective that was minimised.
        objective_unit: "MW", "EUR" or "pu²".
        objective: Its value, as in `net.res_cost`. It is a local optimum, not a proven one.
        relaxed_objective: Its value with all devices continuous; a local solution, not a bound.
        two_step_objective: Its value after rounding once; NaN if that is infeasible or not run.
        n_solves: Solves of the nonlinear problem.
        n_power_flows: Calls of `runpp`.
        timings: Seconds spent on "read", "build", "search" and "confirm", and the "total".
        stages: Objective and time of each stage of the search, and the `form` of the problem that
            solved it: "pyomo", "controls", or a mere "power flow".
        history: A row per step of the deflation.
        changes: The setpoints that differ from before.
        violations_before: As `check_limits` before the run; None if that power flow diverges.
        violations: As `check_limits` now; empty unless the status is "best_effort".
        binding_limits: The limits that are reached, and what one more pu, % or MW of room
            would save: `shadow_price` with the steps fixed, `relaxed_shadow_price` with all
            devices continuous. NaN where the limit is not reached in that solution.
        outages: With `nminus1_cases`, a row per outage: its status, the limit with the least
            room, the power lost, and with `resupply` the `unserved_mw` and the `operations`.
            Violations and binding limits then have a column `outage`.
        curative_actions: The setpoints to change after each outage.
        intact_objective: The objective without regard to outages.
        least_curtailment_mw: With weights, priorities or equal sharing, the curtailment that
            would suffice without them.
        switchings: With `net.discrete_switch`, a row per switch that is operated, in an order
            that keeps all buses supplied.
        unswitched_objective: The objective without switching; NaN if that is infeasible.
    """

    status: Status
    message: str
    method: Method
    objective_name: ObjectiveName
    objective_unit: str
    objective: float
    relaxed_objective: float
    two_step_objective: float
    n_solves: int
    n_power_flows: int
    timings: dict[str, float]
    stages: pd.DataFrame
    history: pd.DataFrame
    changes: pd.DataFrame
    violations_before: pd.DataFrame | None
    violations: pd.DataFrame
    binding_limits: pd.DataFrame
    outages: pd.DataFrame | None = None
    curative_actions: pd.DataFrame | None = None
    intact_objective: float = math.nan
    least_curtailment_mw: float = math.nan
    switchings: pd.DataFrame | None = None
    unswitched_objective: float = math.nan

    def __repr__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()

    def _report(self) -> Report:
        def amount(value: float, missing: str) -> str:
            return missing if math.isnan(value) else f"{value:.6g} {self.objective_unit}"

        rounded = "infeasible" if "two_step" in self.stages.index else "not run"
        figures = [
            (self.objective_name.capitalize().replace("_", " "), amount(self.objective, "unknown")),
            ("Two-step", amount(self.two_step_objective, rounded)),
            ("All continuous", amount(self.relaxed_objective, "infeasible")),
        ]
        priced = f"Binding limits, priced in {self.objective_unit} per pu, % or MW of room"
        sections = [
            Section("Violations before", pd.DataFrame(), "The power flow diverged.")
            if self.violations_before is None
            else Section("Violations before", self.violations_before),
            Section("Curtailed or moved", self.changes[~is_switch_state(self.changes)], "Nothing."),
            Section("Violations that remain", self.violations)
            if self.status == "best_effort"
            else Section(priced, self.binding_limits),
        ]
        if not math.isnan(self.least_curtailment_mw):
            extra = amount(self.objective - self.least_curtailment_mw, "unknown")
            figures.append(
                ("Least possible", f"{self.least_curtailment_mw:.6g} MW; the rules add {extra}")
            )
        if self.outages is not None and self.curative_actions is not None:
            counts = ", ".join(
                f"{n} {name}" for name, n in self.outages.status.value_counts().items()
            )
            lost = lost_supply_text(
                self.outages.index, self.outages.lost_load_mw, self.outages.lost_generation_mw
            )
            extra = amount(self.objective - self.intact_objective, "unknown")
            figures += [
                (
                    "Intact grid",
                    f"{amount(self.intact_objective, 'not found')}; security adds {extra}",
                ),
                ("Outages", counts or "none"),
                *[("Lost supply", lost)] * bool(lost),
            ]
            if not self.curative_actions.empty:
                sections.insert(2, Section("Curative actions", self.curative_actions))
        if self.switchings is not None:
            count = self.switchings.operation.nunique()
            saved = amount(self.unswitched_objective - self.objective, "")
            made = "1 operation saves" if count == 1 else f"{count} operations save"
            gain = f"; {made} {saved}" if count and saved else ""
            figures.append(("Unswitched", amount(self.unswitched_objective, "infeasible") + gain))
            listed = Section("Switching, in this order", self.switchings, "Nothing.", most_rows=100)
            sections.insert(1, listed)
        headline = f"{_STATUS[self.status]} ({self.method}, {self.timings['total']:.2f} s)"
        if self.outages is not None and "unserved_mw" in self.outages:
            headline = f"{_restored_text(self.outages)}. {headline}"
            title = "Load that stays unserved, with the failed element alone isolated"
            sections.insert(0, Section(title, _unserved(self.outages)))
        return Report(headline, figures, sections)


def _restored_text(outages: pd.DataFrame) -> str:
    remainders_mw = outages.unserved_mw[outages.lost_load_mw > 0]
    count = (remainders_mw == 0).sum()
    return f"{count} of {len(remainders_mw)} outages that cut off load are fully restored"


def _unserved(outages: pd.DataFrame) -> pd.DataFrame:
    columns = ["lost_load_mw", "unserved_mw", "operations", "limit", "worst_table", "worst_element"]
    worst_first = outages.sort_values("unserved_mw", ascending=False, kind="stable")
    return worst_first.loc[worst_first.unserved_mw > 0, columns].reset_index()


def make_result(
    net: pandapowerNet,
    options: Options,
    outcome: Outcome,
    before: Sequence[Reading] | None,
    n_power_flows: int,
    clock: Clock,
) -> DiscreteOPFResult:
    search, security = outcome.search, outcome.security
    binding, switching = _binding_limits(net, outcome), outcome.switching
    stages = pd.DataFrame(
        [
            (
                stage.name,
                stage.objective,
                stage.time_s,
                " and ".join(sorted(stage.forms)) or "power flow",
            )
            for stage in (search.stages.values() if search else ())
        ],
        columns=["stage", "objective", "time_s", "form"],
    ).set_index("stage")
    setpoints = net[SETPOINT_TABLE]
    changed = (setpoints.value - setpoints.before.fillna(0)).abs() > _NOTABLE_CHANGE
    if search is None or (outcome.point is not None and not search.devices):
        relaxed = rounded = outcome.objective  # there is nothing to round
    else:
        relaxed = search.relaxed.cost if search.relaxed else math.nan
        rounded = float(stages.objective.get("two_step", math.nan))
        relaxed, rounded = (
            value + (switching.cost if switching else 0.0) for value in (relaxed, rounded)
        )
    return DiscreteOPFResult(
        status=outcome.status,
        message=outcome.message,
        method=options.method,
        objective_name=outcome.problem.objective.name,
        objective_unit=outcome.problem.objective.unit,
        objective=outcome.objective,
        relaxed_objective=relaxed,
        two_step_objective=rounded,
        n_solves=search.relaxation.solves if search else 0,
        n_power_flows=n_power_flows,
        timings=clock.timings | {"total": clock.elapsed_s},
        stages=stages,
        history=_history(outcome),
        changes=setpoints[changed].drop(columns=["bus", "scaling"]).reset_index(drop=True),
        violations_before=None
        if before is None
        else violation_table(net, before, outcome.has_outages),
        violations=violation_table(net, outcome.violations, outcome.has_outages),
        binding_limits=binding,
        outages=None if security is None else net[OUTAGE_TABLE].set_index("outage"),
        curative_actions=None if security is None else net[ACTION_TABLE].copy(),
        least_curtailment_mw=outcome.least_curtailment_mw,
        intact_objective=outcome.objective if security is None else security.intact_objective,
        switchings=None if switching is None else switching_table(net, switching),
        unswitched_objective=switching.unswitched_objective if switching else outcome.objective,
    )


def _history(outcome: Outcome) -> pd.DataFrame:
    rows, devices = [], outcome.search.devices if outcome.search else ()
    for step in outcome.search.history if outcome.search else ():
        device = devices[step.device]
        candidate = (device.table, device.element, device.name, device.levels[step.level])
        judge = "runpp" if step.by_runpp else "estimate"
        rows.append((*candidate, step.action, step.score, judge, step.objective, step.resolved))
    columns = [
        "table",
        "unit",
        "name",
        "level",
        "action",
        "score",
        "scored_by",
        "objective",
        "resolved",
    ]
    return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="iteration"), columns)


def _binding_limits(net: pandapowerNet, outcome: Outcome) -> pd.DataFrame:
    final, relaxed = (
        {} if prices is None else prices.of_limits
        for prices in (outcome.prices, outcome.relaxed_prices)
    )
    rows = []
    for limit in final | relaxed:
        table, element, column, bound, case = limit
        if case.label and table not in ("gen", "ext_grid", "dcline"):
            columns = limit_columns(
                net, table, column, "temporary" if case.is_temporary else "nminus1"
            )
            column = columns[net[table].index.get_loc(element)]
        prices = (final.get(limit, math.nan), relaxed.get(limit, math.nan))
        name = (
            outcome.problem.extension.constraints[element].name
            if table == extension.TABLE
            else element_name(net, table, element)
        )
        rows.append((table, element, name, column, bound, *prices, case.label or None))
    names = ["table", "element", "name", "limit", "bound", "shadow_price", "relaxed_shadow_price"]
    found = pd.DataFrame(rows, columns=[*names, "outage"])
    return found if outcome.has_outages else found[names]
