"""Say why a run has no solution."""

from __future__ import annotations

import pandas as pd

from pp_discrete_opf.clock import Clock
from pp_discrete_opf.errors import InfeasibleError, NumericalError, TimeLimitError, listing
from pp_discrete_opf.methods.strategy import Obstacle as Obstacle
from pp_discrete_opf.options import Options
from pp_discrete_opf.results.violations import violation_lines

_CAUSES = {
    "time": "The time limit came before setpoints were found that keep all limits.",
    "limits": "No setpoints were found that keep all limits, even with every device continuous.",
    "outages": "No setpoints were found that secure these outages, even one at a time.",
    "steps": (
        "No choice of steps was found that keeps all limits. With every device continuous "
        "they could be kept, so only the steps are in the way."
    ),
}
_FIXES = {
    "time": "Allow more time.",
    "limits": "Make more units controllable, or widen these limits.",
    "outages": "Make more units controllable, or widen these limits.",
    "steps": "Add steps, make a unit continuous, or widen these limits.",
    "method": "The default, method='deflation' with refine=True, searches further.",
}


def infeasible(
    obstacle: Obstacle, violations: pd.DataFrame, options: Options, has_devices: bool
) -> InfeasibleError:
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
        is_plain = not has_devices and obstacle not in ("time", "outages")
        cause = "No setpoints were found that keep all limits." if is_plain else _CAUSES[obstacle]
    fix = _FIXES[obstacle]
    if "outage" in violations and violations.outage.notna().any() and obstacle != "method":
        count = violations.outage.nunique()
        cause += f" {count} {'outages stay' if count > 1 else 'outage stays'} insecure."
        fix = f"{fix[:-1]}; or leave these outages out of nminus1_cases."
    lines = "".join(f"\n  {line}" for line in violation_lines(violations))
    effect = "secures the others" if obstacle == "outages" else "writes these setpoints"
    hint = f" on_infeasible='best_effort' {effect}." * (options.on_infeasible == "raise")
    return InfeasibleError(
        f"{cause} At the least-violating setpoints:{lines}\n{fix}{hint}",
        violations,
        continuous_feasible=obstacle not in ("limits", "outages"),
    )


def no_power_flow(violations: pd.DataFrame) -> InfeasibleError:
    return InfeasibleError(
        "The power flow equations have no solution at any allowed setpoints, even with all limits "
        "lifted and every device continuous. The net probably cannot carry its load or feed-in: "
        "check the powers, the impedances and their units.",
        violations,
    )


def out_of_time(options: Options, clock: Clock, violations: pd.DataFrame) -> TimeLimitError:
    *earlier, stage = clock.stages or ["reading the net"]
    quicker = options.method == "branch_and_bound" or not options.refine
    hint = "; method='milp' is the quickest search" * (quicker and bool(earlier))
    progress = f", after {', '.join(map(repr, earlier))}" * bool(earlier)
    outages = violations.outage.dropna().unique() if "outage" in violations else ()
    insecure = f" Still insecure: the outage of {listing(outages)}." * bool(len(outages))
    lines = "".join(f"\n  {line}" for line in violation_lines(violations))
    return TimeLimitError(
        f"time_limit={options.time_limit:g} s ran out before any solution was found, in the "
        f"stage {stage!r}{progress}. Allow more time{hint}.{insecure}"
        + f" The latest setpoints still violated:{lines}"
        * bool(lines),
        violations,
    )


def solver_broke_down(status: str, options: Options) -> NumericalError:
    other_start = "'pf'" if options.init == "flat" else "'flat'"
    settings = "Check solver_options first. " * bool(options.solver_options)
    hint = (
        "The objective may be unbounded: give each unit that has a cost its P and Q limits."
        if "Diverging" in status or "unbounded" in status
        else f"{settings}Try init={other_start}, and check the net for tiny impedances."
    )
    return NumericalError(f"The NLP solver stopped with {status!r}. A solution may exist. {hint}")


def not_confirmed(violations: pd.DataFrame | None, options: Options) -> NumericalError:
    found = (
        "it does not arrive at the same voltages"
        if violations is None
        else "it finds " + "; ".join(violation_lines(violations, most=3))
    )
    hint = (
        "Tighten the tolerances in solver_options."
        if options.solver_options
        else "Check the net for tiny impedances, and replace them by switches."
    )
    return NumericalError(f"runpp does not confirm the solver's setpoints: {found}. {hint}")
