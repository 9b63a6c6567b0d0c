"""The steps that lead on from a topology: pick a dead part up, drop a part, or pass one on."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pp_discrete_opf.arrays import Bools, Floats, Ints
from pp_discrete_opf.grid.switches import Topology
from pp_discrete_opf.powerflow.stacks import Flows
from pp_discrete_opf.resupply.feeders import Branches, Feeders, Tree
from pp_discrete_opf.resupply.rules import ResupplyRules
from pp_discrete_opf.scenario.scenario import Element, Scenario
from pp_discrete_opf.scenario.wiring import Layouts, Wiring

Unserved = tuple[float, ...]  # in MW, the highest priority first
_SAME_MW_DIGITS = 6  # a watt: the same loads, added in another order, must compare equal


class Step(NamedTuple):
    topology: Topology
    unserved_mw: Unserved
    excess_mw: float  # the least that must be shed to keep the limits, by estimate
    adds_supply: bool = False  # so that further steps may gain more than it shows


class Closing(NamedTuple):
    operations: Topology
    start: int  # a supplied point
    end: int


def as_unserved(by_priority_mw: Floats) -> Unserved:
    return tuple(round(mw, _SAME_MW_DIGITS) for mw in by_priority_mw.tolist())


class Paths:
    """What the free switches can reach after one outage, whatever the rules and limits."""

    def __init__(
        self, wiring: Wiring, failed: tuple[Element, ...], free: Collection[int], lost_mw: Floats
    ) -> None:
        """`lost_mw` is what the outage cuts off, by point and priority."""
        self.lost_mw, self._wiring = lost_mw, wiring
        self.is_free = np.isin(wiring.row_operations, list(set(free) - wiring.out_of_phase))
        self.is_free &= ~np.isin(wiring.row_edges, [-1, *wiring.failure(failed).edges])
        is_closed = wiring.layouts([Scenario(failed)]).is_closed
        is_closed[0, list(self.closable(frozenset()))] = True
        islands = wiring.components(is_closed)[0]
        self.least_mw = self.unserved(np.append(islands[:-1] == islands[-1], False))

    def unserved(self, is_supplied: Bools) -> Unserved:
        return as_unserved(self.lost_mw[~is_supplied].sum(axis=0))

    def closable(self, topology: Topology) -> dict[int, Topology]:
        """By open edge, the operations that close it."""
        wiring, holding = self._wiring, defaultdict(list)
        for row in np.flatnonzero(wiring.open_rows([topology])[0]).tolist():
            holding[int(wiring.row_edges[row])].append(row)
        return {
            edge: frozenset(wiring.row_operations[rows].tolist())
            for edge, rows in holding.items()
            if self.is_free[rows].all()
        }


class Steps:
    """After one outage. The rules have the last word on each step's topology."""

    def __init__(self, rules: ResupplyRules, branches: Branches, paths: Paths) -> None:
        self._rules, self._branches, self.paths = rules, branches, paths
        wiring, is_free = rules.wiring, paths.is_free
        self._wiring, self._lost_mw = wiring, paths.lost_mw
        self._opened_by = np.full(len(wiring.starts) + 1, -1)
        self._opened_by[wiring.row_edges[is_free][::-1]] = wiring.row_operations[is_free][::-1]

    def around(
        self, topology: Topology, layout: Layouts, flows: Flows, row: int, is_feasible: bool
    ) -> Iterator[Step]:
        """First the topology itself. Only one that violates a limit needs to be relieved."""
        tree, base_mva = Tree(self._wiring, layout.is_live[0]), self._wiring.network.base_mva
        feeders = Feeders(self._branches, tree, flows, row)
        unserved_mw = self._lost_mw[layout.nodes[0] < 0].sum(axis=0)
        yield Step(topology, as_unserved(unserved_mw), base_mva * feeders.excess_pu.max())

        islands = self._wiring.components(layout.is_closed)[0]
        entries, ties = self._closings(topology, islands)
        for entry in entries:
            is_gained = islands == islands[entry.end]
            power_pu = self._branches.demand_pu[is_gained].sum(keepdims=True)
            excess_pu = feeders.after_picking_up(tree.place_of[[entry.start]], power_pu)
            left_mw = as_unserved(unserved_mw - self._lost_mw[is_gained].sum(axis=0))
            yield Step(topology ^ entry.operations, left_mw, base_mva * excess_pu.max(), True)
        if not is_feasible:
            yield from self._reliefs(topology, tree, feeders, ties, unserved_mw)
            has_spare_loop = self._rules.has_spare_loop(layout)
            for tie in ties:
                # A group that opens another switch as it closes this one makes no loop.
                states = [self._wiring.operations[at].is_closed for at in tie.operations]
                if has_spare_loop or any(len(set(is_closed)) > 1 for is_closed in states):
                    yield Step(topology ^ tie.operations, as_unserved(unserved_mw), 0.0)

    def _reliefs(
        self,
        topology: Topology,
        tree: Tree,
        feeders: Feeders,
        ties: list[Closing],
        unserved_mw: Floats,
    ) -> Iterator[Step]:
        wiring, base_mva = self._wiring, self._wiring.network.base_mva
        openers = self._opened_by[tree.edges]
        places = np.flatnonzero((openers >= 0) & tree.is_bridge)
        # Switches at the two ends of a line part the same buses.
        buses_before = np.r_[0, np.cumsum(wiring.has_bus[tree.points])]
        parted = buses_before[:-1] * len(buses_before) + buses_before[tree.end]

        may_drop = (openers >= 0) & (tree.behind(self._rules.needs_supply) == 0)
        for place in np.flatnonzero(
            may_drop & ~tree.is_bridge
        ).tolist():  # so that a next one parts
            excess_mw = base_mva * feeders.excess_pu.max()
            yield Step(topology ^ {int(openers[place])}, as_unserved(unserved_mw), excess_mw)
        dropped = np.flatnonzero(may_drop & tree.is_bridge)
        left_mw = unserved_mw + tree.behind(self._lost_mw)
        for at, excess_pu in _helpful(feeders, feeders.after_dropping(dropped), parted[dropped]):
            place = dropped[at]
            kept = self._still_needed(topology, tree, place)
            yield Step(
                kept ^ {int(openers[place])}, as_unserved(left_mw[place]), base_mva * excess_pu
            )

        for tie in ties:
            sides = tree.place_of[[tie.start, tie.end]]
            feeds = tree.feeds(places, sides)
            is_on_loop = feeds[:, 0] != feeds[:, 1]
            if len(topology ^ tie.operations) >= self._rules.most_operations:
                is_on_loop &= np.isin(openers[places], list(topology))  # which takes one back
            if not is_on_loop.any():
                continue
            opened, inner = places[is_on_loop], feeds[is_on_loop, 1].astype(int)
            excesses_pu = feeders.after_passing_on(opened, sides[inner], sides[1 - inner])
            for at, excess_pu in _helpful(feeders, excesses_pu, parted[opened]):
                moved = topology ^ tie.operations ^ {int(openers[opened[at]])}
                yield Step(moved, as_unserved(unserved_mw), base_mva * excess_pu)

    def _still_needed(self, topology: Topology, tree: Tree, dropped: int) -> Topology:
        """Without the operations that lie wholly in what is dead once that place is dropped."""
        wiring = self._wiring
        is_live = (tree.place_of >= 0) & (
            (tree.place_of < dropped) | (tree.place_of >= tree.end[dropped])
        )
        touches = is_live[wiring.starts[wiring.row_edges]] | is_live[wiring.ends[wiring.row_edges]]
        return topology.intersection(wiring.row_operations[touches].tolist())

    def _closings(self, topology: Topology, islands: Ints) -> tuple[list[Closing], list[Closing]]:
        """Those that lead into a dead part, and those that join two supplied points."""
        wiring, is_supplied = self._wiring, islands == islands[-1]
        entries, ties = [], []
        for edge, operations in self.paths.closable(topology).items():
            start, end = int(wiring.starts[edge]), int(wiring.ends[edge])
            if is_supplied[start] and is_supplied[end]:
                ties.append(Closing(operations, start, end))
            elif is_supplied[start] or is_supplied[end]:
                entries.append(
                    Closing(operations, *((start, end) if is_supplied[start] else (end, start)))
                )
        has_power = set(islands[wiring.has_power].tolist())
        ties += [
            Closing(one.operations | other.operations, one.start, other.start)
            for one, other in combinations(entries, 2)
            if islands[one.end] == islands[other.end] and islands[one.end] not in has_power
        ]
        return entries, ties


def _helpful(feeders: Feeders, excesses_pu: Floats, parted: Ints) -> Iterator[tuple[int, float]]:
    """The rows that relieve a violated limit, and of those that part the same buses the best."""
    is_violated = feeders.excess_pu > 0
    relieves = (excesses_pu < (1 - 1e-9) * feeders.excess_pu)[:, is_violated].any(axis=1)
    rows, worst_pu = np.flatnonzero(relieves | ~is_violated.any()), excesses_pu.max(axis=1)
    rows = rows[np.argsort(worst_pu[rows], kind="stable")]
    rows = rows[np.unique(parted[rows], return_index=True)[1]]
    return zip(rows.tolist(), worst_pu[rows].tolist(), strict=True)
