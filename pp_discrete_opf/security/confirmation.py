"""`runpp` has the last word on the outages that matter, and checks our solver on a few more."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Literal

import numpy as np

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.errors import warn
from pp_discrete_opf.grid.columns import Cells
from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.grid.setpoints import Setpoint, for_runpp, setpoints_of
from pp_discrete_opf.grid.switches import PRESENT, Topology
from pp_discrete_opf.powerflow.runpp import Runpp, start_at
from pp_discrete_opf.powerflow.stacks import Stack
from pp_discrete_opf.powerflow.verification import Verified
from pp_discrete_opf.scenario.scenario import Scenario, Values
from pp_discrete_opf.security.actions import Action
from pp_discrete_opf.security.assessment import Assessment, ConfirmedAction
from pp_discrete_opf.security.check import OutageCheck
from pp_discrete_opf.security.monitor import Measured

# A sample always goes to runpp. "near" adds the outages near a limit and those that diverge, and
# "critical" those beyond a limit as well.
Scope = Literal["sample", "near", "critical", "all"]

# In multiples of the tolerance. So near a limit, an outage is runpp's to decide; so far from
# runpp's values, our solver's cannot be trusted with the others.
_NEAR = 10.0
# With the least margin. A fault of our solver is more likely tied to a kind than to one element.
_SAMPLE_SIZE = 2


class OutageConfirmation:
    def __init__(
        self, runpp: Runpp, problem: Problem, check: OutageCheck, intact: Verified
    ) -> None:
        self.runpp, self.problem, self.check, self.intact = runpp, problem, check, intact

    def confirm(
        self,
        found: Assessment,
        scope: Scope,
        actions: Mapping[int, Action] | None = None,
        named: Collection[str] = (),
    ) -> Assessment:
        """The same assessment with `runpp`'s values, and with the actions.

        The outages with a `named` label go to `runpp` whatever the scope.
        """
        everything = set(np.flatnonzero(self.check.cut_off.has_slack).tolist())
        chosen = everything if scope == "all" else everything & _chosen(found, scope)
        chosen |= {at for at in everything if found.outages[at].label in named}
        measured = Measured(found.measured.values.copy(), found.measured.is_held.copy())

        def run(outages: set[int]) -> None:
            for at in sorted(outages):
                measured.put(
                    at, self._by_runpp(at, self.intact.setpoints, found.controlled_q_mvar[at])
                )

        run(chosen)
        for at in sorted(chosen):
            if difference := self._difference(found.measured.row(at), measured.row(at)):
                warn(
                    f"After the outage of {found.outages[at].label}, our power flow and runpp "
                    f"disagree: {difference}. So runpp has checked all {len(everything)} outages, "
                    "and its values count."
                )
                run(everything - chosen)
                chosen = everything
                break
        playbook = {at: self.confirmed(at, action) for at, action in (actions or {}).items()}
        return replace(
            found, measured=measured, actions=playbook, by_runpp=frozenset({*chosen, *playbook})
        )

    def _difference(self, ours: Measured, theirs: Measured) -> str:
        """Where ours diverges, `runpp` may well know better."""
        if not ours.converged:
            return ""
        if not theirs.converged:
            return "runpp finds no solution"
        columns = self.check.columns
        # runpp gives a dead branch 0 or NaN, and one without a rating infinity.
        found, expected = (np.nan_to_num(row.values, posinf=0.0) for row in (ours, theirs))
        gaps = abs(found - expected) / columns.tolerance
        worst = int(gaps.argmax())
        if gaps[worst] <= _NEAR:
            return ""
        table, element = columns.keys[worst]
        return f"{table} {element} has {found[worst]:.6g} against {expected[worst]:.6g}"

    def confirmed(self, at: int, action: Action) -> ConfirmedAction:
        check, net, arguments = self.check, self.runpp.net, self.runpp.arguments
        # Both sets of cells start from the net, so what only the preventive one writes goes back.
        preventive = {cell[:3]: cell for cell in self.intact.setpoints}
        setpoints = {key: cell._replace(value=cell.before) for key, cell in preventive.items()}
        setpoints |= {
            cell[:3]: cell for cell in setpoints_of(net, self.problem, action.state, arguments)
        }
        cells = [
            cell._replace(before=preventive[key].value) if key in preventive else cell
            for key, cell in setpoints.items()
        ]
        controlled = {self.problem.units[unit].key for unit in check.controlled}
        acted = [
            cell
            for cell in cells
            if _is_acted_on(cell) and not (cell.column == "q_mvar" and cell[:2] in controlled)
        ]
        moves = [
            sorted(check.wiring.operations[number].setpoints(), key=lambda cell: cell.before)
            for number in action.operations
        ]
        moves.insert(len(moves) if action.setpoints_at is None else action.setpoints_at, acted)
        topology = frozenset(action.operations)
        q_mvar: Floats = np.empty(0)
        if check.controlled:
            cases = check.cases.at("nminus1")
            flows = Stack(cases, [check.outages[at].scenario(topology)]).solve(
                self.problem, cases.state_by_point(action.state)
            )
            q_mvar = flows.q_pu[0, check.controlled] * self.problem.network.base_mva
        measured = self._by_runpp(at, [*self.intact.setpoints, *acted], q_mvar, topology)
        in_order = [cell for move in moves for cell in move]
        return ConfirmedAction(in_order, measured, len(action.operations))

    def _by_runpp(
        self, at: int, setpoints: list[Setpoint], q_mvar: Floats, topology: Topology = PRESENT
    ) -> Measured:
        """The controllers start from `q_mvar`, and go on as in `run_control` if that is not it."""
        check, net, problem = self.check, self.runpp.net, self.problem
        scenario = Scenario.at(for_runpp(net, problem, setpoints))
        net = scenario._replace(failed=check.outages[at].members, topology=topology).net(
            net, check.wiring.operations
        )
        sgens, read = [problem.units[unit].element for unit in check.controlled], Cells(net)
        if sgens:
            scalings = [read("sgen", sgen, "scaling") or math.inf for sgen in sgens]
            net = Scenario(values=[Values("sgen", "q_mvar", sgens, q_mvar / scalings)]).net(net)
        warm = start_at(np.append(self.intact.state.voltage_pu, 1.0)[problem.network.bus_nodes])
        solved = self.runpp.at_rest(net, {}, warm)
        if solved is None or (topology and self.runpp.has_conflicting_voltages):
            return check.columns.blank()
        return check.columns.of_net(solved)


def _chosen(found: Assessment, scope: Scope) -> set[int]:
    excess = found.worst_excess
    is_near = (excess > -_NEAR) & (scope == "critical" or excess < _NEAR)
    is_chosen = (is_near | ~found.measured.converged) & (scope != "sample")
    # A false "secure" is what the sample is to find, so the secure ones come first.
    by_margin = np.lexsort((-excess, excess > 1)).tolist()
    by_kind = {found.outages[at].table: at for at in reversed(by_margin)}
    return {*np.flatnonzero(is_chosen).tolist(), *by_margin[:_SAMPLE_SIZE], *by_kind.values()}


def _is_acted_on(cell: Setpoint) -> bool:
    """Voltage setpoints stay; they differ only by the power flow's last digits."""
    is_voltage = cell.column.startswith(("vm_", "va_"))
    return not is_voltage and not math.isclose(cell.value, cell.before, abs_tol=1e-9)
