"""The linearised problem over all levels, as a MILP on HiGHS in the controls alone."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import highspy
import numpy as np
from scipy.sparse import csr_matrix, vstack

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.solvers.reduced import Linearisation
from pp_discrete_opf.solvers.relaxation import Relaxation

Choice = tuple[int, ...]

_HIGHS_OPTIONS = {
    "output_flag": False,
    "mip_rel_gap": 0.0,
    "mip_feasibility_tolerance": 1e-7,
    # A count of nodes, unlike a time, ends the search at the same point on every machine.
    "mip_max_nodes": 2000,
    "presolve": "off",
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pool_soft_limit": 10,
    "mip_pscost_minreliable": 0,
}
# Lifts the tie-break between tap positions well above HiGHS's tolerances.
_MERIT_SCALE = 1e3
_LIMITS_ADDED_AT_ONCE = 4
# How far a control without bounds may move in one step, in per unit.
_REACH_PU = 10.0


@dataclass(frozen=True)
class Proposal:
    choice: Choice
    x_controls: Floats
    merit: float  # as the linear model predicts it


class LinearModel:
    """Level l of a device is "its first l binaries are 1", so a branch splits the levels in two."""

    def __init__(self, relaxation: Relaxation) -> None:
        self._relaxation, self._space = relaxation, relaxation.space
        compiled = relaxation.compiled
        self._levels = [
            np.array(device.levels) / scale
            for device, scale in zip(
                relaxation.devices, compiled.problem.setting_scales, strict=True
            )
        ]
        counts = [len(levels) - 1 for levels in self._levels]
        self._first = np.r_[0, np.cumsum(counts)]
        self._device_of = np.repeat(np.arange(len(counts)), counts)
        self._rises = np.concatenate([np.diff(levels) for levels in self._levels])
        # A helper without a lower bound needs all its rows, or the MILP is unbounded.
        unbounded = np.flatnonzero(np.isinf(compiled.lower[self._space.helpers]))
        self._watched = np.isin(self._space.helper_of_limit, unbounded)
        self._helper_prices = self._space.helper_prices(np.ones(len(compiled.variables)))
        self.solves = 0

    def propose(
        self,
        centre: Linearisation,
        cuts: Sequence[Linearisation],
        excluded: Collection[Choice],
        below: float,
        gap: float,
    ) -> Proposal | None:
        """The best new choice whose predicted merit is under `below`, to within `gap`."""
        space = self._space
        self._watch(centre.excess + 100 * space.tolerance)
        while True:
            proposal = self._solve(centre, cuts, excluded, below, gap)
            if proposal is None:
                return None
            predicted = centre.excess + centre.slopes @ (proposal.x_controls - centre.controls)
            if not self._watch(predicted):
                return proposal

    def _watch(self, excess: Floats) -> bool:
        """Add the most exceeded limits that are not yet in the MILP; tell if there were any."""
        share = np.where(self._watched, 0.0, excess / self._space.tolerance)
        worst = np.argsort(-share, kind="stable")[
            : max(_LIMITS_ADDED_AT_ONCE, (share > 1).sum() // 4)
        ]
        worst = worst[share[worst] > 0.5]
        self._watched[worst] = True
        return bool(len(worst))

    def _solve(
        self,
        centre: Linearisation,
        cuts: Sequence[Linearisation],
        excluded: Collection[Choice],
        below: float,
        gap: float,
    ) -> Proposal | None:
        space, compiled = self._space, self._relaxation.compiled
        count, binaries = len(self._levels), len(self._rises)
        # controls = origin + expand · (binaries, moves of the continuous controls)
        origin = np.r_[[levels[0] for levels in self._levels], centre.controls[count:]]
        columns = np.r_[self._device_of, np.arange(count, len(origin))]
        sizes = np.r_[self._rises, np.ones(len(origin) - count)]
        helpers = np.unique(space.helper_of_limit[self._watched & (space.helper_of_limit >= 0)])

        blocks, uppers = [], []
        for model in (centre, *cuts):
            rows = np.flatnonzero(self._watched)
            if model is not centre:
                rows = rows[model.excess[rows] > -100 * space.tolerance[rows]]
            scale = 1e-2 / space.tolerance[rows, None]
            on_helpers = -1.0 * (space.helper_of_limit[rows, None] == helpers)
            slopes = model.slopes[rows]
            blocks.append(
                scale * np.c_[slopes[:, columns] * sizes, on_helpers, np.zeros(len(rows))]
            )
            uppers.append(-scale[:, 0] * (model.excess[rows] + slopes @ (origin - model.controls)))
            bend = model.merit_slopes - centre.merit_slopes
            if abs(bend).max() > 1e-12:
                # The last column is what the merit's curvature adds to its tangent at the centre.
                row = np.r_[bend[columns] * sizes, np.zeros(len(helpers)), -1.0]
                blocks.append(_MERIT_SCALE * row[None])
                uppers.append(
                    _MERIT_SCALE * np.array([centre.merit_at(origin) - model.merit_at(origin)])
                )
        width = len(columns) + len(helpers) + 1
        logic, logic_upper = self._logic(excluded, width)
        matrix = vstack([csr_matrix(np.vstack(blocks)), logic], format="csr")

        present = centre.controls[count:]
        lp = highspy.HighsLp()
        lp.num_col_, lp.num_row_ = width, matrix.shape[0]
        lp.col_cost_ = (
            _MERIT_SCALE
            * np.r_[centre.merit_slopes[columns] * sizes, self._helper_prices[helpers], 1.0]
        )
        lp.offset_ = _MERIT_SCALE * centre.merit_at(origin)
        lp.col_lower_ = np.r_[
            np.zeros(binaries),
            np.maximum(compiled.lower[space.continuous] - present, -_REACH_PU),
            compiled.lower[space.helpers[helpers]],
            0.0,
        ]
        lp.col_upper_ = np.r_[
            np.ones(binaries),
            np.minimum(compiled.upper[space.continuous] - present, _REACH_PU),
            np.full(len(helpers) + 1, np.inf),
        ]
        lp.row_lower_ = np.full(matrix.shape[0], -np.inf)
        lp.row_upper_ = np.concatenate([*uppers, logic_upper])
        lp.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
        lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = (
            matrix.indptr,
            matrix.indices,
            matrix.data,
        )
        kinds = highspy.HighsVarType
        lp.integrality_ = [kinds.kInteger] * binaries + [kinds.kContinuous] * (width - binaries)
        found = self._run(lp, below, gap)
        if found is None:
            return None
        values, merit = found
        values[:binaries] = values[:binaries].round()
        choice = np.bincount(self._device_of, values[:binaries], count).astype(int)
        controls = origin + np.bincount(columns, values[: len(columns)] * sizes, len(origin))
        return Proposal(tuple(choice.tolist()), controls, merit)

    def _logic(self, excluded: Collection[Choice], width: int) -> tuple[csr_matrix, Floats]:
        """Keep each device's binaries in order, and forbid the excluded choices."""
        later = np.flatnonzero(np.diff(self._device_of) == 0) + 1
        order = np.arange(len(later))
        entries = [(order, later, np.ones(len(later))), (order, later - 1, -np.ones(len(later)))]
        upper = [0.0] * len(later)
        for choice in excluded:
            next_up = self._first[:-1] + np.array(choice)
            ones, zeros = (
                next_up[next_up > self._first[:-1]] - 1,
                next_up[next_up < self._first[1:]],
            )
            signs = np.r_[np.ones(len(ones)), -np.ones(len(zeros))]
            entries.append((np.full(len(signs), len(upper)), np.r_[ones, zeros], signs))
            upper.append(len(ones) - 1.0)
        rows, columns, values = (np.concatenate(part) for part in zip(*entries, strict=True))
        return csr_matrix((values, (rows, columns)), (len(upper), width)), np.array(upper)

    def _run(self, lp: highspy.HighsLp, below: float, gap: float) -> tuple[Floats, float] | None:
        highs = highspy.Highs()
        own = {
            "mip_abs_gap": _MERIT_SCALE * gap,
            "objective_bound": _MERIT_SCALE * below,
            "time_limit": self._relaxation.clock.remaining_s(),
        }
        for name, value in (_HIGHS_OPTIONS | own).items():
            highs.setOptionValue(name, value)
        highs.passModel(lp)
        highs.run()
        self.solves += 1
        self._relaxation.clock.remaining_s()
        info = highs.getInfo()
        merit = info.objective_function_value / _MERIT_SCALE
        if info.primal_solution_status != highspy.kSolutionStatusFeasible or merit >= below:
            return None
        return np.array(highs.getSolution().col_value), merit
