"""The linearised problem over all levels, as a MILP on HiGHS in the controls alone."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import highspy
import numpy as np
from scipy.sparse import csr_matrix, vstack

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.solvers.reduced import Linearisation
from pp_discrete_opf.solvers.relaxation import Relaxation

Choice = tuple[int, ...]

_HIGHS_OPTIONS = {
    "output_flag": False,
    "mip_rel_gap": 0.0,
    "mip_feasibility_tolerance": 1e-7,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pool_soft_limit": 10,
    "mip_pscost_minreliable": 0,
}
# A count of nodes, unlike a time, ends the search at the same point on every machine.
_NODES_TIMES_BINARIES = 400_000
# With more binaries that tree ends far from the optimum, and searching neighbourhoods is quicker.
_MOST_BINARIES_FOR_THE_TREE = 200
_NEIGHBOURHOOD_OPTIONS = {
    "mip_heuristic_run_rins": True,
    "mip_heuristic_run_root_reduced_cost": True,
}
# Lifts the tie-break between tap positions well above HiGHS's tolerances.
_MERIT_SCALE = 1e3
# All binaries together; too little to outweigh a real difference or a tap's step.
_TIE_BREAK_MERIT = 1e-7
# Rows are scaled so that the tolerance of each limit is this much.
_TOLERANCE_IN_MILP = 1e-2
# In multiples of the tolerance: a limit this near may soon bind.
_NEAR = 100.0
_ALIKE = 0.99
# How far a control without bounds may move in one step, in per unit.
_REACH_PU = 10.0


@dataclass(frozen=True)
class Proposal:
    choice: Choice
    controls: Floats


@dataclass(frozen=True)
class _Rows:
    """`on_columns · columns - helper <= upper`, for the limits with these numbers."""

    limits: Ints
    on_columns: Floats
    upper: Floats


class LinearModel:
    """The columns are binaries, then moves of the continuous controls, then helpers.

    Level l of a device is "its first l binaries are 1", so a branch splits the levels in two.
    """

    def __init__(self, relaxation: Relaxation) -> None:
        self._relaxation, self._space = relaxation, relaxation.space
        compiled = relaxation.compiled
        levels = [
            np.array(device.levels) / scale
            for device, scale in zip(
                relaxation.devices, compiled.problem.setting_scales, strict=True
            )
        ]
        counts = [len(own) - 1 for own in levels]
        self._lowest = np.array([own[0] for own in levels])
        self._first_binary = np.r_[0, np.cumsum(counts)]
        self._device_of = np.repeat(np.arange(len(counts)), counts)
        continuous = np.arange(len(counts), len(self._space.controls))
        # Column j moves control `_control_of[j]` by `_sizes[j]`.
        self._control_of = np.r_[self._device_of, continuous]
        self._sizes = np.concatenate([*(np.diff(own) for own in levels), np.ones(len(continuous))])
        # A helper without a lower bound needs all its rows, or the MILP is unbounded.
        unbounded = np.flatnonzero(np.isinf(compiled.lower[self._space.helpers]))
        self._watched = np.isin(self._space.helper_of_limit, unbounded)
        self._helper_prices = self._space.helper_prices(np.ones(len(compiled.variables)))

    def propose(
        self,
        centre: Linearisation,
        others: Sequence[Linearisation],
        excluded: Collection[Choice],
        incumbent: Choice | None,
        below: float,
        gap: float,
        relief: Floats | None = None,
    ) -> Proposal | None:
        """The best new choice whose predicted merit is under `below`, to within `gap`.

        `others` add cuts. `relief` is added to the predicted excess, per limit and level.
        `incumbent`, the best of the excluded choices, is HiGHS's start, so that it can prune:
        newer versions ignore `objective_bound` in a MILP, and a row in its place is slower.
        """
        origin = np.r_[self._lowest, centre.controls[len(self._lowest) :]]
        everything = self._rows(centre, np.arange(len(self._watched)), origin)
        if relief is not None:
            first_level = self._first_binary[:-1] + np.arange(len(self._lowest))
            rises = np.delete(np.diff(relief, axis=1), first_level[1:] - 1, axis=1)
            everything.on_columns[:, : len(self._device_of)] += rises
            everything.upper[:] -= relief[:, first_level].sum(axis=1)
        self._watch(centre.excess + _NEAR * self._space.tolerance, everything)
        is_whole = False
        while True:
            watched = np.flatnonzero(self._watched)
            rows = [_Rows(watched, everything.on_columns[watched], everything.upper[watched])]
            rows += [
                self._rows(other, self._cutting(other, [centre, *others]), origin)
                for other in others
            ]
            forbidden = [choice for choice in excluded if choice != incumbent]
            program = self._program(centre, others, origin, rows, forbidden)
            columns = self._run(program, below, gap, is_whole, incumbent)
            if columns is None:
                return None
            if self._watch(everything.on_columns @ columns - everything.upper, everything):
                continue
            if not is_whole:
                is_whole = True  # the LP has found most of the limits that matter, far more cheaply
            elif self._choice(columns) == incumbent:
                incumbent = None  # this linearisation flatters it
            else:
                break
        controls = origin + np.bincount(self._control_of, columns * self._sizes, len(origin))
        return Proposal(self._choice(columns), controls)

    def _choice(self, columns: Floats) -> Choice:
        levels = np.bincount(self._device_of, columns[: len(self._device_of)], len(self._lowest))
        return tuple(levels.astype(int).tolist())

    def _rows(self, model: Linearisation, limits: Ints, origin: Floats) -> _Rows:
        on_columns = model.slopes[limits][:, self._control_of] * self._sizes
        return _Rows(limits, on_columns, -model.excess_at(origin, limits))

    def _cutting(self, model: Linearisation, known: Sequence[Linearisation]) -> Ints:
        """The limits reached at `model` whose tangent there overrates them at no known point.

        Voltage rises less than linearly with feed-in, so its tangents would cut off good choices.
        """
        tolerance = self._space.tolerance
        limits = np.flatnonzero(self._watched & (model.excess > -_NEAR * tolerance))
        for point in known:
            error = model.excess_at(point.controls, limits) - point.excess[limits]
            limits = limits[error < 0.1 * tolerance[limits]]
        return limits

    def _watch(self, excess: Floats, rows: _Rows) -> bool:
        """Add the most exceeded limits that are not yet in the MILP; tell if there were any.

        Of limits that respond alike, such as those of neighbouring buses, one is enough.
        """
        share = np.where(self._watched, 0.0, excess / self._space.tolerance)
        exceeded = np.flatnonzero(share > 0.005)
        exceeded = exceeded[np.argsort(-share[exceeded], kind="stable")]
        # A limit with a helper is priced, not enforced, and so no other can stand in for it.
        priced = self._space.helper_of_limit[exceeded] >= 0
        self._watched[exceeded[priced]] = True
        waiting = exceeded[~priced]
        directions = rows.on_columns[waiting]
        directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300
        while len(waiting):
            self._watched[waiting[0]] = True
            differs = np.r_[False, directions[1:] @ directions[0] < _ALIKE]
            waiting, directions = waiting[differs], directions[differs]
        return bool(len(exceeded))

    def _program(
        self,
        centre: Linearisation,
        others: Sequence[Linearisation],
        origin: Floats,
        rows: Sequence[_Rows],
        excluded: Collection[Choice],
    ) -> highspy.HighsLp:
        space, compiled = self._space, self._relaxation.compiled
        helpers = np.unique(space.helper_of_limit[self._watched & (space.helper_of_limit >= 0)])
        blocks, uppers = [], []
        for each in rows:
            scale = _TOLERANCE_IN_MILP / space.tolerance[each.limits]
            on_helpers = -1.0 * (space.helper_of_limit[each.limits, None] == helpers)
            blocks.append(scale[:, None] * np.c_[each.on_columns, on_helpers, np.zeros(len(scale))])
            uppers.append(scale * each.upper)
        # The last column is what the merit's curvature adds to its tangent at the centre.
        for other in others:
            bend = (other.merit_slopes - centre.merit_slopes)[self._control_of] * self._sizes
            if bend.any() and other.merit_at(centre.controls) <= centre.merit:
                blocks.append(_MERIT_SCALE * np.r_[bend, np.zeros(len(helpers)), -1.0][None])
                uppers.append(
                    _MERIT_SCALE * np.r_[centre.merit_at(origin) - other.merit_at(origin)]
                )
        binaries, width = len(self._device_of), len(self._sizes) + len(helpers) + 1
        logic, logic_upper = self._logic(excluded, width)
        matrix = vstack([csr_matrix(np.vstack(blocks)), logic], format="csr")
        prices = centre.merit_slopes[self._control_of] * self._sizes
        # Units on one bus are interchangeable, and rounding noise must not choose among them.
        preference = np.sqrt(np.arange(1, binaries + 1))
        prices[:binaries] -= _TIE_BREAK_MERIT * preference / preference.sum()
        present = origin[len(self._lowest) :]
        down = np.maximum(compiled.lower[space.continuous] - present, -_REACH_PU)
        up = np.minimum(compiled.upper[space.continuous] - present, _REACH_PU)

        lp, kinds = highspy.HighsLp(), highspy.HighsVarType
        lp.num_row_, lp.num_col_ = matrix.shape
        lp.col_cost_ = _MERIT_SCALE * np.r_[prices, self._helper_prices[helpers], 1.0]
        lp.offset_ = _MERIT_SCALE * centre.merit_at(origin)
        lp.col_lower_ = np.r_[np.zeros(binaries), down, compiled.lower[space.helpers[helpers]], 0.0]
        lp.col_upper_ = np.r_[np.ones(binaries), up, np.full(len(helpers) + 1, np.inf)]
        lp.integrality_ = [kinds.kInteger] * binaries + [kinds.kContinuous] * (width - binaries)
        lp.row_lower_ = np.full(matrix.shape[0], -np.inf)
        lp.row_upper_ = np.concatenate([*uppers, logic_upper])
        lp.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
        lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
        lp.a_matrix_.value_ = matrix.data
        return lp

    def _logic(self, excluded: Collection[Choice], width: int) -> tuple[csr_matrix, Floats]:
        """Keep each device's binaries in order, and forbid the excluded choices."""
        later = np.flatnonzero(np.diff(self._device_of) == 0) + 1
        order = np.arange(len(later))
        entries = [(order, later, np.ones(len(later))), (order, later - 1, -np.ones(len(later)))]
        upper = [0.0] * len(later)
        for choice in excluded:
            next_up = self._first_binary[:-1] + np.array(choice)
            ones, zeros = (
                next_up[next_up > self._first_binary[:-1]] - 1,
                next_up[next_up < self._first_binary[1:]],
            )
            signs = np.r_[np.ones(len(ones)), -np.ones(len(zeros))]
            entries.append((np.full(len(signs), len(upper)), np.r_[ones, zeros], signs))
            upper.append(len(ones) - 1.0)
        rows, columns, values = (np.concatenate(part) for part in zip(*entries, strict=True))
        return csr_matrix((values, (rows, columns)), (len(upper), width)), np.array(upper)

    def _run(
        self, lp: highspy.HighsLp, below: float, gap: float, is_whole: bool, start: Choice | None
    ) -> Floats | None:
        highs = highspy.Highs()
        own = {
            "mip_abs_gap": _MERIT_SCALE * gap,
            "objective_bound": _MERIT_SCALE * below,
            "solve_relaxation": not is_whole,
            "mip_max_nodes": _NODES_TIMES_BINARIES // len(self._device_of),
            "time_limit": self._relaxation.clock.remaining_s(),
        }
        if len(self._device_of) > _MOST_BINARIES_FOR_THE_TREE:
            own |= _NEIGHBOURHOOD_OPTIONS | ({} if start is None else {"mip_max_nodes": 1})
        for name, value in (_HIGHS_OPTIONS | own).items():
            highs.setOptionValue(name, value)
        highs.passModel(lp)
        if is_whole and start is not None:
            binaries = np.arange(len(self._device_of), dtype=np.int32)
            is_set = binaries < (self._first_binary[:-1] + start)[self._device_of]
            highs.setSolution(len(binaries), binaries, is_set.astype(float))
        _run_on_one_thread(highs)
        self._relaxation.clock.remaining_s()
        info = highs.getInfo()
        merit = info.objective_function_value / _MERIT_SCALE
        if info.primal_solution_status != highspy.kSolutionStatusFeasible or merit >= below:
            return None
        columns = np.array(highs.getSolution().col_value[: len(self._sizes)])
        if is_whole:
            columns[: len(self._device_of)] = columns[: len(self._device_of)].round()
        return columns


def _run_on_one_thread(highs: highspy.Highs) -> None:
    """HiGHS's idle threads spin, and so take the cores of a time series' other workers.

    It keeps its first count of threads and refuses any other. So a count that the user's own
    models have set stands, and ours is not left behind.
    """
    highs.setOptionValue("threads", 1)
    if highs.run() == highspy.HighsStatus.kError:
        highs.setOptionValue("threads", 0)
        highs.run()
    else:
        highspy.Highs.resetGlobalScheduler(True)
