"""Say why a run has no solution."""

from __future__ import annotations

from typing import Literal

import pandas as pd

from pp_discrete_opf.errors import InfeasibleError, NumericalError
from pp_discrete_opf.options import Options
from pp_discrete_opf.results.violations import violation_lines

Obstacle = Literal["limits", "steps", "method"]

_CAUSES = {
    "limits": "No setpoints were found that keep all limits, even with every device continuous.",
    "steps": (
        "No choice of steps was found that keeps all limits. With every device continuous "
        "they could be kept, so only the steps are in the way."
    ),
}
_FIXES = {
    "limits": "Make more units controllable, or widen these limits.",
    "steps": "Add steps, make a unit continuous, or widen these limits.",
    "method": "The default, method='deflation' with refine=True, searches further.",
}


def infeasible(obstacle: Obstacle, violations: pd.DataFrame, options: Options) -> InfeasibleError:
    if obstacle == "method":
        tried = (
            f"Rounding {options.rounding}"
            if options.method == "two_step"
            else f"The {options.method} search"
        )
        cause = (
            f"{tried} gave no steps that keep all limits. With every device continuous they could "
            "be kept, so only the steps are in the way."
        )
    else:
        cause = _CAUSES[obstacle]
    lines = "".join(f"\n  {line}" for line in violation_lines(violations))
    hint = " on_infeasible='best_effort' writes these setpoints." * (
        options.on_infeasible == "raise"
    )
    return InfeasibleError(
        f"{cause} At the least-violating setpoints:{lines}\n{_FIXES[obstacle]}{hint}",
        violations,
        continuous_feasible=obstacle != "limits",
    )


def no_power_flow(violations: pd.DataFrame) -> InfeasibleError:
    return InfeasibleError(
        "The power flow equations have no solution at any allowed setpoints, even with all limits "
        "lifted and every device continuous. The net probably cannot carry its load or feed-in: "
        "check the powers, the impedances and their units.",
        violations,
    )


def solver_broke_down(status: str) -> NumericalError:
    hint = (
        "The objective may be unbounded: give each unit that has a cost its P and Q limits."
        if "Diverging" in status or "unbounded" in status
        else "Try init='flat', check the net for tiny impedances, or adjust solver_options."
    )
    return NumericalError(f"The NLP solver stopped with {status!r}. A solution may exist. {hint}")


def not_confirmed(violations: pd.DataFrame | None) -> NumericalError:
    found = (
        "it does not arrive at the same voltages"
        if violations is None
        else "it finds " + "; ".join(violation_lines(violations, most=3))
    )
    return NumericalError(
        f"runpp does not confirm the solver's setpoints: {found}. Tighten any tolerance in "
        "solver_options, and check the net for tiny impedances."
    )
