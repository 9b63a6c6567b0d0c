"""The problem linearised in its controls, over all levels: what the sequential MILP solves."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.methods import level_program
from pp_discrete_opf.methods.knapsack import ROW_NOISE
from pp_discrete_opf.methods.level_program import LevelProgram, Pick
from pp_discrete_opf.methods.parts import FEWEST_DEVICES_TO_SPLIT, Part, split
from pp_discrete_opf.methods.relaxation import ON_THE_LIMIT
from pp_discrete_opf.methods.search import Choice, Search
from pp_discrete_opf.reduced.cuts import Cuts, tangent_cuts
from pp_discrete_opf.reduced.space import ACCEPTED_TOLERANCES, Point
from pp_discrete_opf.reduced.tangent import MERIT_SCALE, REACH_PU, SCALED_TOLERANCE

# All levels together; too little to outweigh a real difference or a tap's step.
_TIE_BREAK_MERIT = 1e-7
_SECOND_ORDER_ERROR_PU = 3e-6  # a third of the voltages' tolerance
# In a vast grid, where so many take about ten calls of runpp. They go to the largest effects.
_MOST_CORRECTING_FLOWS = 300
# Parts hardly interact, so later sweeps only trade ties back and forth.
_MOST_SWEEPS = 4


@dataclass(frozen=True)
class Proposal:
    choice: Choice
    controls: Floats


class LinearModel:
    def __init__(self, search: Search, relaxed: Point) -> None:
        self._search, self._space = search, search.space
        controls = search.space.controls
        self._counts = np.array([len(device.levels) for device in search.devices])
        self._firsts, self._device_of = controls.first_levels, controls.device_of
        self._levels = controls.levels
        # Units on one bus are interchangeable, and rounding noise must not choose among them.
        preference = np.cumsum(np.sqrt(np.arange(len(self._levels))))
        preference -= preference[self._firsts][self._device_of]
        self._tie_break = -_TIE_BREAK_MERIT * preference / max(preference.sum(), 1.0)
        # Continuous controls aim at the limits; a choice without them counts within tolerance.
        has_room = self._space.has_continuous_controls and relaxed.violation < ON_THE_LIMIT
        self._allowed = 0.0 if has_room else ACCEPTED_TOLERANCES * SCALED_TOLERANCE

    def propose(
        self,
        centre: Point,
        others: Sequence[Point],
        rejected: Mapping[Choice, Point],
        below: float,
        gap: float,
        second_order: bool,
    ) -> Proposal | None:
        """The best new choice whose predicted merit is under `below`, to within `gap`.

        The tangents at `others` add cuts. `rejected` are the power flows of infeasible choices.
        """
        search, rows = self._search, self._search.relaxation.active.rows
        centre_cuts = Cuts(rows, centre.excess[rows], centre.sensitivities(rows))
        cuts = [centre_cuts, *tangent_cuts(centre, others, rows), *self._curvature(centre, others)]
        every = Cuts(*(np.concatenate(part) for part in zip(*cuts, strict=True)))
        on_levels = self._effects(every.slopes, centre)
        if second_order:
            on_levels[: len(rows)] += self._second_order(centre, rows, on_levels[: len(rows)])
        program, kept, effects = self._program(centre, every, on_levels)
        limit, gap = MERIT_SCALE * (below - centre.smooth_merit), MERIT_SCALE * gap
        pick = None
        if len(self._counts) >= FEWEST_DEVICES_TO_SPLIT:
            parts = split(effects, self._always_linked(effects.shape[1]), search.held)
            if len(parts) > 2 or len(parts[-1].columns) or search.held:
                pick = self._by_parts(program, parts, every.rows[kept], centre, rejected, gap)
        if pick is None:
            incumbent = None if search.best is None else search.best.choice
            near = self._choice_at(centre)
            pick = level_program.solve(
                program, search.tried, incumbent, limit, gap, search.clock, near
            )
        if pick is None or pick.objective >= limit or pick.choice in search.tried:
            return None
        controls, count = centre.controls.copy(), len(self._counts)
        controls[count:] += pick.continuous[: len(controls) - count]
        self._space.controls.set_levels(
            controls[:, None], self._firsts + pick.choice, np.zeros(count, int)
        )
        return Proposal(pick.choice, controls)

    def _choice_at(self, centre: Point) -> Choice | None:
        """None if a device is between its levels."""
        choice = self._search.nearest(centre.settings)
        levels = self._levels[self._firsts + choice]
        return choice if np.allclose(levels, centre.controls[: len(choice)]) else None

    def _effects(self, slopes: Floats, centre: Point) -> Floats:
        return self._space.controls.level_effects(
            slopes, centre.controls, np.arange(len(self._levels))
        )

    def _always_linked(self, width: int) -> Ints:
        kinds = self._space.controls.kinds
        return np.flatnonzero([at >= len(kinds) or kinds[at] != "p" for at in range(width)])

    def _curvature(self, centre: Point, others: Sequence[Point]) -> Iterator[Cuts]:
        """What each other tangent of a convex merit adds to the centre's."""
        for other in others:
            slopes = other.merit_gradient - centre.merit_gradient
            rise = other.merit_gradient @ (centre.controls - other.controls)
            excess = other.smooth_merit + rise - centre.smooth_merit
            if slopes.any() and excess <= 0:
                yield Cuts(np.array([-1]), np.array([excess]), slopes[None])

    def _second_order(self, centre: Point, rows: Ints, predicted: Floats) -> Floats:
        """Per row and level, how far that level alone stays below the tangent's prediction."""
        levels = np.flatnonzero(self._levels != centre.controls[self._device_of])
        if self._search.is_vast:
            levels = levels[~np.isin(self._device_of[levels], self._search.held)]
            effects = abs(predicted[:, levels]) / self._space.rows.tolerance[rows, None]
            largest = effects[self._space.is_hard[rows]].max(axis=0, initial=0.0)
            count = max(1, _MOST_CORRECTING_FLOWS // len(self._space.problem.cases))
            levels = levels[np.argsort(-largest, kind="stable")[:count]]
        controls = np.repeat(centre.controls[:, None], len(levels), axis=1)
        self._space.controls.set_levels(controls, levels, np.arange(len(levels)))
        found, correction = [np.empty((len(rows), 0))], np.zeros_like(predicted)
        for z, converged in self._space.solve_each(controls, centre, _SECOND_ORDER_ERROR_PU):
            self._search.clock.remaining_s()
            found.append(np.where(converged, self._space.evaluate(z)[0][rows], np.inf))
        error = np.hstack(found) - centre.excess[rows, None] - predicted[:, levels]
        correction[:, levels] = np.minimum(error, 0.0)
        return correction

    def _program(
        self, centre: Point, cuts: Cuts, on_levels: Floats
    ) -> tuple[LevelProgram, Ints, Floats]:
        """The program, the cuts that are its rows, and their slopes by device and continuous."""
        table, controls, count = self._space.rows, self._space.controls, len(self._counts)
        # The curvature has one more epigraph variable, which index -1 stands for.
        epigraph = np.append(table.epigraph, len(table.floors))[cuts.rows]
        floors, prices = np.append(table.floors, 0.0), np.append(table.merit_prices, 1.0)
        level_cost = self._effects(centre.merit_gradient[None], centre)[0] + self._tie_break
        is_kept = np.ones(len(epigraph), bool)
        for variable in np.unique(epigraph[epigraph >= 0]).tolist():
            # A term of one device alone is just a cost per level.
            pieces = np.flatnonzero(epigraph == variable)
            touched = np.flatnonzero(cuts.slopes[pieces].any(axis=0))
            if len(touched) == 1 and touched[0] < count:
                levels = self._device_of == touched[0]
                heights = cuts.excess[pieces, None] + on_levels[pieces][:, levels]
                level_cost[levels] += prices[variable] * heights.max(
                    axis=0, initial=floors[variable]
                )
                is_kept[pieces] = False
        kept = np.flatnonzero(is_kept)
        epigraph = epigraph[kept]
        used = np.unique(epigraph[epigraph >= 0])
        scales = np.append(SCALED_TOLERANCE / table.tolerance, MERIT_SCALE)[cuts.rows[kept], None]
        effects = np.hstack([cuts.slopes[kept], -1.0 * (epigraph[:, None] == used)])
        present = centre.controls[count:]
        # A selector moves with its level, which `on_levels` has counted.
        reach_pu = REACH_PU * (np.array(controls.kinds[count:]) != "selector")
        program = LevelProgram(
            self._counts,
            MERIT_SCALE * level_cost,
            scales * on_levels[kept],
            MERIT_SCALE * np.concatenate([centre.merit_gradient[count:], prices[used]]),
            scales * effects[:, count:],
            np.concatenate([np.maximum(controls.lower[count:] - present, -reach_pu), floors[used]]),
            np.concatenate([np.minimum(controls.upper[count:] - present, reach_pu), used + np.inf]),
            self._allowed * (epigraph < 0) - scales[:, 0] * cuts.excess[kept],
        )
        return program, kept, effects

    def _by_parts(
        self,
        program: LevelProgram,
        parts: Sequence[Part],
        rows: Ints,
        centre: Point,
        rejected: Mapping[Choice, Point],
        gap: float,
    ) -> Pick | None:
        """Gauss-Seidel: each part's best with all others as they are, until nothing changes.

        None if some part cannot keep its limits alone.
        """
        count, tolerance = len(self._counts), self._space.rows.tolerance
        choice = np.array(self._search.nearest(centre.settings))
        continuous = np.zeros(len(program.cost))
        seen: set[int] = set()
        is_on_levels = self._choice_at(centre) is not None
        for _ in range(_MOST_SWEEPS):
            before = choice.copy()
            for number, part in reversed(list(enumerate(parts))):
                devices = part.columns[part.columns < count]
                others = part.columns[part.columns >= count] - count
                if not len(part.columns):
                    continue
                subprogram = program.restricted(part.rows, devices, others)
                present = subprogram.priced(tuple(choice[devices].tolist()), continuous[others])
                total = program.usage(Pick(tuple(choice.tolist()), continuous, 0.0))[part.rows]
                upper = subprogram.upper - total + subprogram.usage(present)
                if number in seen and (subprogram.usage(present) <= upper + ROW_NOISE).all():
                    continue
                hard = rows[part.rows][rows[part.rows] >= 0]
                hard = hard[self._space.is_hard[hard]]
                excluded: Collection[Choice] = {
                    tuple(np.array(tried)[devices].tolist())
                    for tried, point in rejected.items()
                    if not len(others) and (point.excess[hard] > tolerance[hard]).any()
                }
                pick = level_program.solve(
                    replace(subprogram, upper=upper),
                    excluded,
                    present.choice,
                    np.inf,
                    # Later sweeps only mend what the other parts have since broken.
                    gap if number in seen else gap / len(parts),
                    self._search.clock,
                    present.choice if is_on_levels or number in seen else None,
                )
                seen.add(number)
                if pick is None:
                    return None
                choice[devices], continuous[others] = pick.choice, pick.continuous
            if np.array_equal(choice, before):
                break
        return program.priced(tuple(choice.tolist()), continuous)
