"""Run every outage at one set of setpoints, by the batched solver."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress

import numpy as np

from pp_discrete_opf.clock import Clock, OutOfTimeError
from pp_discrete_opf.errors import InputError, listing
from pp_discrete_opf.grid.case import Case
from pp_discrete_opf.grid.problem import Problem, State
from pp_discrete_opf.grid.switches import PRESENT, Topology
from pp_discrete_opf.powerflow.readings import worst_first
from pp_discrete_opf.powerflow.stacks import Stack
from pp_discrete_opf.scenario.wiring import Wiring
from pp_discrete_opf.security.assessment import Assessment
from pp_discrete_opf.security.curative import Curative, with_actions
from pp_discrete_opf.security.limits import Stage, has_temporary_limits
from pp_discrete_opf.security.lost_supply import CutOff
from pp_discrete_opf.security.monitor import Columns, Monitor
from pp_discrete_opf.security.outages import Outage
from pp_discrete_opf.security.states import GridState, StagedCases

# Outages converge alike, so their stacks can be large. So many nodes are kept for the next round.
_NODES_PER_STACK = 20_000
_MOST_KEPT_NODES = 200_000  # ten full stacks, to bound the memory; the rest are built anew


class OutageCheck:
    """For one grid, so that a time series keeps it while only powers change."""

    def __init__(
        self, wiring: Wiring, problem: Problem, outages: Sequence[Outage], free: Curative
    ) -> None:
        """`free` is all that may act after an outage. The wiring has its switches."""
        # Only temporary limits give an action the time to relieve the others.
        curative = free if has_temporary_limits(wiring.net) else Curative()
        self.free = free
        self.wiring, self.outages, self.curative = wiring, outages, curative
        self.cases, self.cut_off = StagedCases(wiring, problem), CutOff(wiring, outages)
        self.columns = Columns(wiring.net, wiring.network, problem)
        self.lasting = Monitor(wiring.net, problem, self.columns, "nminus1")
        self.temporary = (
            Monitor(wiring.net, problem, self.columns, "temporary") if curative else None
        )
        self.controlled = [at for at, unit in enumerate(problem.units) if unit.q_control]
        self._kept: dict[int, Stack] = {}

    def case(self, at: int, stage: Stage, topology: Topology = PRESENT) -> Case:
        return self.cases.case(GridState(self.outages[at], stage), topology)[0]

    def with_all_outages(self, problem: Problem) -> Problem:
        """With curative devices, each outage has a second state, labelled "line 3, temporary"."""
        if not self.cut_off.has_slack.all():
            labels = (outage.label for outage in compress(self.outages, ~self.cut_off.has_slack))
            raise InputError(
                f"nminus1_cases: the outage of {listing(labels)} leaves no slack, and so no grid "
                "to model. Leave it out."
            )
        numbers = range(len(self.outages))
        temporary = [self.case(at, "temporary") for at in numbers if self.curative]
        problem = replace(problem, cases=(problem.intact, *temporary))
        return with_actions(problem, self.curative, [self.case(at, "nminus1") for at in numbers])

    def assess(self, problem: Problem, state: State, clock: Clock) -> Assessment:
        """Without any action, and without `runpp`.

        Raises:
            OutOfTimeError: Overtime is up as well. It holds the violations found until then.
        """
        measured = self.columns.blank(len(self.outages))
        q_mvar = np.tile(state.q_mvar[self.controlled], (len(self.outages), 1))
        found = Assessment(self.outages, measured, self.lasting, self.temporary, q_mvar)
        by_point, done = self.cases.at("nminus1").state_by_point(state), []
        started_s = clock.elapsed_s
        try:
            with clock.overtime():
                for rows, stack in clock.watching(self._stacks()):
                    flows = stack.solve(problem, by_point)
                    measured.put(rows, self.columns.of_flows(flows))
                    q_mvar[rows] = flows.q_pu[:, self.controlled] * problem.network.base_mva
                    done += rows
        except OutOfTimeError:
            clock.tick(f"outages, after {len(done)} of {len(self.outages)}")
            violations = worst_first(reading for at in done for reading in found.violations_of(at))
            raise OutOfTimeError(*violations) from None
        clock.outages_s = clock.elapsed_s - started_s
        return found

    @cached_property
    def with_a_dead_dcline_end(self) -> list[str]:
        """The labels of the outages that cut off one end of a dcline."""
        points, labels = self.cases.at("nminus1").by_point.unit_nodes, []
        units = self.cases.problem.units
        ends = [(unit.key, points[at]) for at, unit in enumerate(units) if unit.side]
        for outage in self.outages if ends else ():
            nodes = self.wiring.layouts([outage.scenario()]).nodes[0]
            dead = Counter(
                key for key, point in ends if nodes[point] < 0 and key not in outage.members
            )
            labels += [outage.label] * (1 in dead.values())
        return labels

    @cached_property
    def within_reach_of_ties(self) -> list[str]:
        """The labels of the outages whose lost load a curative switch could reach."""
        wiring, labels = self.wiring, []
        ties = frozenset(
            at for at in self.curative.operations if not any(wiring.operations[at].is_closed)
        )
        for outage in self.outages if ties else ():
            layouts = wiring.layouts([outage.scenario(), outage.scenario(ties)])
            now, closed = layouts.nodes[:, wiring.has_load] >= 0
            labels += [outage.label] * bool(np.any(closed & ~now))
        return labels

    def _stacks(self) -> Iterator[tuple[list[int], Stack]]:
        solvable, node_count = np.flatnonzero(self.cut_off.has_slack).tolist(), self.wiring.root
        size = max(1, _NODES_PER_STACK // node_count)
        for first in range(0, len(solvable), size):
            rows = solvable[first : first + size]
            stack = self._kept.get(first) or Stack(
                self.cases.at("nminus1"), [self.outages[at].scenario() for at in rows]
            )
            if (first + size) * node_count <= _MOST_KEPT_NODES:
                self._kept[first] = stack
            yield rows, stack
