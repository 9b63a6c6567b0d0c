"""The program of a window: one alternative for each step, under all that couples the steps."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pp_discrete_opf.grid.units import UNLIMITED
from pp_discrete_opf.studies.schedule.alternative import Alternative, Block
from pp_discrete_opf.studies.schedule.linear import LinearProgram, Terms, times, value_of
from pp_discrete_opf.studies.schedule.ramps import Ramp, RampBasis, Ramped
from pp_discrete_opf.studies.schedule.solution import Solution
from pp_discrete_opf.studies.schedule.storages import Storage
from pp_discrete_opf.studies.schedule.wear import Key
from pp_discrete_opf.studies.schedule.window import LIMIT_WEIGHT, Window

_SCALE = 1e3  # lifts the tie-breaks well above the solver's tolerances
# Of the storages' tie-break. It makes equal plans differ, so that successive programs agree.
_SPREAD = 0.2


class Form(NamedTuple):
    # For some storages: per step, whether it charges. None leaves that to binaries.
    directions: Mapping[Key, Sequence[bool] | None]
    is_relaxed: bool  # whether no column is whole
    relaxes_levels: bool  # of the stepwise units that no coupling depends on
    may_miss_charge: bool


class WindowProgram:
    """Its costs are per hour, like a step's objective."""

    def __init__(self, window: Window, alternatives: Sequence[Sequence[Alternative]], form: Form):
        self._window, self._lp, couplings = window, LinearProgram(form.is_relaxed), window.couplings
        self._steps = [self._choose_one(*step, form) for step in enumerate(alternatives)]
        self._missed: Terms = []  # the priced energy by which limits and final charges are missed
        self._positions: dict[int, list[int]] = {}
        for number, storage in enumerate(couplings.storages):
            stored = self._energy_balance(number, storage, form.may_miss_charge)
            self._storage_costs(number, storage)
            self._curative_energy(storage, stored)
            if storage.key in form.directions:
                self._one_direction(storage, form.directions[storage.key])
        for number in couplings.scheduled:
            moves = self._moves(number)
            self._daily_operations(number, moves)
            self._hold_time(number, moves)
            self._start_costs(number)
        for number, ramp in enumerate(couplings.ramps):
            self._ramp(number, ramp)

    def _choose_one(self, at: int, choices: Sequence[Alternative], form: Form) -> list[Block]:
        """Σ chosen = 1. A gen that cannot run is off, also where nothing is set."""
        window, is_only = self._window, len(choices) == 1
        blocks = [Block(self._lp, window, one, is_only, form.relaxes_levels) for one in choices]
        self._lp.equal(_chosen(blocks), 1.0)
        for block in blocks:
            block.positions |= {number: ([], []) for number in window.uncoupled[at].unavailable}
        return blocks

    def _power(self, at: int, key: Key) -> Terms:
        return [term for block in self._steps[at] for term in block.p_mw.get(key, ())]

    def _flows(self, at: int, key: Key) -> tuple[Terms, Terms]:
        """A storage's charge c and discharge d."""
        flows = [block.flows_mw[key] for block in self._steps[at] if key in block.flows_mw]
        return [term for c, _ in flows for term in c], [term for _, d in flows for term in d]

    def _energy_balance(self, number: int, storage: Storage, may_miss: bool) -> list[Terms]:
        """E(t) = retention·E(t-1) + hours·(η·c - d/η), in its limits and to its final charge."""
        window, lp, start_mwh = self._window, self._lp, self._window.initial.stored_mwh[number]

        # A limit is missed at most by what rest would miss it by.
        least_mwh = min(storage.min_mwh.min(), start_mwh) * storage.retention ** len(window.rows)
        fullest_mwh = max(storage.max_mwh.max(), start_mwh)
        stored = [[(lp.constant(start_mwh), 1.0)]]
        for at, row in enumerate(window.rows):
            low, high = storage.min_mwh[row], storage.max_mwh[row]
            price = LIMIT_WEIGHT * window.prices.missed_mwh / storage.hours
            if row == window.rows[-1] and not math.isnan(window.final_mwh[number]):
                low = high = window.final_mwh[number]
                price /= LIMIT_WEIGHT
            stored.append([(lp.column(low, high), 1.0)])
            for sign, most_mwh in ((-1.0, low - least_mwh), (1.0, fullest_mwh - high)):
                if may_miss and most_mwh > 0:
                    self._missed.append((missed := lp.column(0.0, most_mwh, price), price))
                    stored[-1].append((missed, sign))
            charge, discharge = self._flows(at, storage.key)
            gain = times(storage.gain_mwh(1.0), charge) + times(storage.gain_mwh(-1.0), discharge)
            lp.equal(times(storage.retention, stored[-2]) + gain + times(-1.0, stored[-1]), 0.0)
        return stored

    def _storage_costs(self, number: int, storage: Storage) -> None:
        """cycle cost·d + loss price·((1 - η)·c + (1/η - 1)·d)

        Self-discharge has no price, or it would empty itself whenever it has nothing to do.
        """
        window, loss_price = self._window, self._window.loss_price
        for at in range(len(self._steps)):
            rank = (at + number / len(window.couplings.storages)) / len(self._steps)
            tie_break = window.prices.storage_mw * (1 + _SPREAD * rank)
            charge, discharge = self._flows(at, storage.key)
            self._lp.add_cost(charge, tie_break + loss_price * (1 - storage.charge_efficiency))
            self._lp.add_cost(discharge, loss_price * (1 / storage.discharge_efficiency - 1))
            self._lp.add_cost(discharge, tie_break + storage.cycle_cost_per_mwh)

    def _one_direction(self, storage: Storage, charges: Sequence[bool] | None) -> None:
        """c <= c_max·b and d <= d_max·(1 - b), since doing both at once would burn energy."""
        lp = self._lp
        for at, row in enumerate(self._window.rows):
            charge, discharge = self._flows(at, storage.key)
            if charges is not None:
                lp.at_most(discharge if charges[at] else charge, 0.0)
                continue
            most_mw = storage.max_mwh.max() / storage.hours / storage.charge_efficiency
            charge_mw, discharge_mw = np.fmin([storage.max_mw[row], -storage.min_mw[row]], most_mw)
            is_charging = lp.column(0.0, 1.0, whole=True)
            lp.at_most([*charge, (is_charging, -charge_mw)], 0.0)
            lp.at_most([*discharge, (is_charging, discharge_mw)], discharge_mw)

    def _curative_energy(self, storage: Storage, stored: list[Terms]) -> None:
        """E_min <= E + curative hours·P·η^±1 <= E_max, for E at both ends of the step."""
        lp, hours = self._lp, self._window.couplings.curative_hours
        for at, row in enumerate(self._window.rows) if hours else ():
            actions = [p for b in self._steps[at] for key, p in b.curative_mw if key == storage.key]
            if actions:
                spare, room = lp.column(), lp.column()
                for energy, end in ((stored[at], max(row - 1, 0)), (stored[at + 1], row)):
                    lp.at_most([(spare, 1.0), *times(-1.0, energy)], -storage.min_mwh[end])
                    lp.at_most([(room, 1.0), *energy], storage.max_mwh[end])
            most_mw = storage.power_range_mw(1.0, 1.0, hours)  # per MWh
            for p_mw in actions:
                lp.at_most([*times(-1.0, p_mw), (spare, most_mw[0])], 0.0)
                lp.at_most([*p_mw, (room, -most_mw[1])], 0.0)

    def _moves(self, number: int) -> list[list[int]]:
        """m(t) >= |x(t) - x(t-1)| at its price, by step and member. An absent device stays."""
        window, lp, device = self._window, self._lp, self._window.couplings.devices[number]
        (lowest, highest), is_cap = device.ends, device.kind == "cap"
        reach = highest - lowest if is_cap else 1.0  # of one move
        before = [lp.constant(start) for start in window.initial.wear[number].positions]
        positions, moves = self._positions.setdefault(number, []), []
        is_aligned = len(set(window.initial.wear[number].positions)) == 1
        for blocks in self._steps:
            positions.append(lp.column(lowest, highest, whole=True))
            ranges = [block.positions[number] for block in blocks if number in block.positions]
            absent = _chosen(block for block in blocks if number not in block.positions)
            for side, sign in enumerate((-1.0, 1.0)):
                bound = [term for ends in ranges for term in ends[side]]
                bound += times(device.ends[side], absent)
                lp.at_most([(positions[-1], sign), *times(-sign, bound)], 0.0)
            move_from = {start: lp.column(whole=is_cap) for start in before}
            for start, move in move_from.items():
                for sign in (1.0, -1.0):
                    lp.at_most([(positions[-1], sign), (start, -sign), (move, -reach)], 0.0)
                if absent and (len(move_from) == 1 or is_aligned):
                    lp.at_most([(move, 1.0), *times(highest - lowest, absent)], highest - lowest)
            moves.append([move_from[start] for start in before])
            for member, move in zip(device.members, moves[-1], strict=True):
                price = member.cost_per_step / window.couplings.hours + window.prices.move
                lp.add_cost([(move, price)])
            before = [positions[-1]] * len(before)
        return moves

    def _daily_operations(self, number: int, moves: list[list[int]]) -> None:
        """Σ m(t) over a day <= max_operations"""
        days, used = np.cumsum(self._window.starts_a_day), self._window.initial.wear[number].used
        for place, member in enumerate(self._window.couplings.devices[number].members):
            for day in np.unique(days) if member.max_operations < math.inf else ():
                of_day = [(moves[at][place], 1.0) for at in np.flatnonzero(days == day)]
                self._lp.at_most(of_day, member.max_operations - used[place] * (day == 0))

    def _hold_time(self, number: int, moves: list[list[int]]) -> None:
        """m(t) <= span·b(t), and Σ b(t) <= 1 over any hold time."""
        lp, device = self._lp, self._window.couplings.devices[number]
        if device.hold_steps <= 1:
            return
        span = 1.0 if device.kind == "cap" else device.ends[1] - device.ends[0]
        taken_out = (at for at, s in enumerate(self._window.uncoupled) if number in s.unavailable)
        wait = self._window.initial.wear[number].wait
        if self._window.initial.wear[number].positions[0]:  # its profile ends a gen's hold
            wait = min(wait, next(taken_out, wait))
        has_moved = [lp.column(0.0, float(at >= wait), whole=span > 1) for at in range(len(moves))]
        for at, of_members in enumerate(moves):
            for move in set(of_members):
                lp.at_most([(move, 1.0), (has_moved[at], -span)], 0.0)
            lp.at_most([(column, 1.0) for column in has_moved[at : at + device.hold_steps]], 1.0)

    def _start_costs(self, number: int) -> None:
        """s(t) >= u(t) - u(t-1), at cost_per_start."""
        window, lp = self._window, self._lp
        if price := window.couplings.devices[number].cost_per_start / window.couplings.hours:
            before = lp.constant(window.initial.wear[number].positions[0])
            for is_on in self._positions[number]:
                lp.at_most([(is_on, 1.0), (before, -1.0), (lp.column(cost=price), -1.0)], 0.0)
                before = is_on

    def _delivered(self, at: int, key: Key, last_mw: Terms | None, most_mw: float) -> Terms:
        """P(t), or P(t-1) where nothing is set."""
        lp, p_mw = self._lp, self._power(at, key)
        if unset := _chosen(block for block in self._steps[at] if not block.alternative.tangent):
            held = lp.column(-most_mw, most_mw)
            p_mw = [*p_mw, (held, 1.0)]
            for sign in (1.0, -1.0):
                lp.at_most([(held, sign), *times(-most_mw, unset)], 0.0)
                if last_mw is not None:
                    change = times(sign, p_mw) + times(-sign, last_mw)
                    lp.at_most(change + times(2 * most_mw, unset), 2 * most_mw)
        return p_mw

    def _ramp(self, number: int, ramp: Ramp) -> None:
        """P(t) - P(t-1) <= R + (S(t) - R)·(1 - u(t-1)) for a rise, and the same backwards.

        S is the power that it may start at, or stop from. R grows only by what the unit's own
        limits force on it from every power that it can have reached.
        """
        window, lp, is_storage = self._window, self._lp, ramp.key[0] == "storage"
        last = window.initial.ramped_mw[number]
        last_mw = None if last is None else [(lp.constant(last.p_mw), 1.0)]
        reached_mw = UNLIMITED if last is None else (last.p_mw, last.p_mw)
        _, unmoved_mw, minimum_mw = last or Ramped()
        was_on = lp.constant(float(unmoved_mw is not None))
        most_mw = max(lp.largest(self._power(at, ramp.key)) for at in range(len(self._steps)))
        most_mw += abs(last.p_mw) if last else 0.0
        for at, blocks in enumerate(self._steps):
            basis = window.uncoupled[at].ramp_bases.get(ramp.key)
            if not any(block.alternative.tangent for block in blocks):
                if not is_storage and (basis is None or basis.is_available):
                    continue
                basis = RampBasis()
            if basis is None:
                last_mw, reached_mw = None, UNLIMITED
                continue
            p_mw, is_on = self._power(at, ramp.key), lp.constant(float(basis.is_available))
            if basis.is_available and not is_storage:
                p_mw = self._delivered(at, ramp.key, last_mw, most_mw)
            start_mw, stop_mw = ramp.edge_mw(basis.range_mw[0]), ramp.edge_mw(minimum_mw)
            (min_mw, max_mw), (low_mw, high_mw) = basis.range_mw, reached_mw
            if ramp.commitment is not None and basis.is_available:
                is_on = self._positions[ramp.commitment][at]
                if low_mw <= stop_mw:  # it can stop, and so nothing is forced on it
                    min_mw, low_mw = min(min_mw, 0.0), -math.inf
            down_mw, up_mw = ramp.change_mw(unmoved_mw, basis.unmoved_mw)
            down_mw, up_mw = min(down_mw, max_mw - low_mw), max(up_mw, min_mw - high_mw)
            stop_mw = stop_mw if basis.is_available else max(stop_mw, -down_mw)
            sides = (1.0, up_mw, start_mw, was_on), (-1.0, -down_mw, stop_mw, is_on)
            for sign, limit_mw, edge_mw, runs in sides:
                if last_mw is not None:
                    change = times(sign, p_mw) + times(-sign, last_mw)
                    lp.at_most([*change, (runs, edge_mw - limit_mw)], edge_mw)
            reached_mw = max(low_mw + down_mw, min_mw), min(max(high_mw + up_mw, start_mw), max_mw)
            was_on, last_mw = is_on, p_mw
            unmoved_mw, minimum_mw = basis.unmoved_mw, basis.range_mw[0]
        if is_storage and last_mw and not window.is_last:
            # It may end empty or full, and must then be able to stop in the next window.
            lp.between(-ramp.step_mw, last_mw, ramp.step_mw)

    def solve(self, gap: float) -> Solution | None:
        """No price can buy the energy that is missed: that is first made least, alone."""
        window, lp = self._window, self._lp
        scale = _SCALE / math.sqrt(window.prices.typical * window.prices.highest)
        if self._missed:
            blocks = [] if window.insists_on_charge else [b for step in self._steps for b in step]
            faults = self._missed + [term for block in blocks for term in block.faults]
            if (least := lp.with_costs(faults).solve(scale, gap, window.planning_s())) is None:
                return None
            missed_mwh = times(window.couplings.hours / window.prices.missed_mwh, self._missed)
            noise_mwh = min(storage.noise_mwh for storage in window.couplings.storages)
            lp.at_most(missed_mwh, value_of(missed_mwh, least[0]) + noise_mwh / 10)
        found = lp.solve(scale, gap, window.planning_s())
        if found is None:
            return None
        x, cost = found
        blocks = [max(blocks, key=lambda block: x[block.chosen]) for blocks in self._steps]
        positions = [
            {number: float(round(x[columns[at]])) for number, columns in self._positions.items()}
            for at in range(len(blocks))
        ]
        return Solution(x, cost, blocks, positions)


def _chosen(blocks: Iterable[Block]) -> Terms:
    return [(block.chosen, 1.0) for block in blocks]
