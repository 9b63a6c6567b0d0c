"""The Pyomo model as users get it, and the problem with what they add to it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pp_discrete_opf.clock import Clock
from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.grid.unit_reading import read_units
from pp_discrete_opf.model.build import build
from pp_discrete_opf.model.names import add_names
from pp_discrete_opf.model.opf_model import OpfModel
from pp_discrete_opf.model.user_changes import read_extension
from pp_discrete_opf.powerflow.runpp import Runpp
from pp_discrete_opf.scenario.problems import gens_off, with_switched_gens


def named_model(runpp: Runpp, problem: Problem) -> OpfModel:
    net, model = runpp.net, build(problem, Clock())
    fixed = {(table, at) for table in ("load", "sgen", "storage") for at in net[table].index}
    fixed -= {unit.key for unit in problem.units}
    units = read_units(
        net, problem.network.node_of_bus, priced=fixed, runpp_arguments=runpp.arguments
    )
    add_names(model, problem, net, [unit for unit in units if unit.key in fixed])
    return model


def extended(runpp: Runpp, problem: Problem, extend_model: Callable[[Any], object]) -> Problem:
    """The function sees every gen that may start as running, and so with its levels."""
    running = with_switched_gens(problem, runpp.net, gens_off(problem))
    return replace(
        problem, extension=read_extension(extend_model, named_model(runpp, running), running)
    )
