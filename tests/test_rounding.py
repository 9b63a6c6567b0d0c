"""Rounding a linear program in turns, against SciPy's LP and MILP on the plain formulation."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

from pp_discrete_opf.methods.rounding import Allowed, rounded
from pp_discrete_opf.methods.runs import Runs
from pp_discrete_opf.solvers import highs

STEPS = np.array([0.0, 0.3, 0.6, 1.0])


def packing(seed, columns=8, rows=30):
    random = np.random.default_rng(seed)
    cost, matrix = -random.random(columns), random.uniform(-0.2, 1, (rows, columns))
    return highs.Program(cost, matrix, np.full(rows, 4.0), np.zeros(columns), np.full(columns, 3.0))


def optimum_within(program, lowest, highest):
    found = linprog(program.cost, program.matrix, program.upper, bounds=np.c_[lowest, highest])
    return found.fun if found.success else np.inf


@pytest.mark.parametrize("seed", range(5))
def test_a_warm_program_with_few_rows_solves_as_the_whole_does(seed):
    program, random = packing(seed), np.random.default_rng(seed)
    lp = highs.WarmLp(program, np.zeros(30, bool), np.inf)
    lowest, highest = program.lowest.copy(), program.highest.copy()
    for column in random.integers(8, size=12):
        lowest[column], highest[column] = np.sort(random.uniform(-3, 3, 2).clip(0))
        x = lp.solve_with(column, (lowest[column], highest[column]))
        found = np.inf if x is None else program.cost @ x
        assert found == pytest.approx(optimum_within(program, lowest, highest))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("columns", [[4], [1, 4, 6]])
def test_a_rounded_program_keeps_its_rows_and_is_optimal_for_its_values(seed, columns):
    program, values = packing(seed), [0.0, 1.0, 3.0]
    allowed = Allowed(np.array(columns), np.full(len(columns), 3), np.tile(values, len(columns)))
    x = rounded(program, highs.solve(program), allowed, 0.0, np.inf)

    def optimum(chosen):
        lowest, highest = program.lowest.copy(), program.highest.copy()
        lowest[columns] = highest[columns] = chosen
        return optimum_within(program, lowest, highest)

    assert set(x[columns]) <= set(values)
    assert (program.matrix @ x <= program.upper + 1e-6).all()
    assert program.cost @ x == pytest.approx(optimum(x[columns]))
    if len(columns) == 1:
        assert program.cost @ x == pytest.approx(min(optimum([value]) for value in values))


def test_a_dead_end_still_gives_allowed_values():
    only_a_half = highs.Program(*map(np.array, ([1.0], [[1.0], [-1.0]], [0.5, -0.5], [0.0], [1.0])))
    allowed = Allowed(np.array([0]), np.array([2]), np.array([0.0, 1.0]))
    assert rounded(only_a_half, highs.solve(only_a_half), allowed, 0.0, np.inf).tolist() == [0.0]


def as_mixes(counts, cost, usage, upper, is_whole):
    """With a selector for each level."""
    one_each = np.repeat(np.eye(len(counts)), counts, axis=1)
    rows = [LinearConstraint(usage, ub=upper), LinearConstraint(one_each, 1, 1)]
    return milp(cost, constraints=rows, integrality=is_whole, bounds=Bounds(0, 1)).fun


@pytest.mark.parametrize("seed", range(8))
def test_runs_have_the_optimum_of_mixing_all_levels(seed):
    """Of devices with one level, with even steps, with kinks, and with steps that do nothing."""
    random, shapes = np.random.default_rng(seed), [STEPS[:1], STEPS, STEPS, STEPS, STEPS[[0, 0, 3]]]
    levels = [shape * random.uniform(1, 5) for shape in shapes * 2]
    kinks_mw = random.choice([9.0, 1.0], len(levels))
    cost = np.concatenate([abs(own - kink) for own, kink in zip(levels, kinks_mw, strict=True)])
    usage = np.hstack([np.outer(random.uniform(-0.1, 1, 3), own) for own in levels])
    usage[0, 5:9] **= 2
    counts, upper = np.array([len(own) for own in levels]), np.full(3, 4.0)
    runs = Runs(counts, cost, usage, upper)
    assert len(runs.program.cost) < (counts - 1).sum()
    optimum, firsts = highs.solve(runs.program), np.cumsum(counts) - counts
    relaxed = as_mixes(counts, cost, usage, upper, False)
    assert optimum.objective + cost[firsts].sum() == pytest.approx(relaxed)
    choice = runs.rounded(optimum, 0.0, np.inf)
    assert all(0 <= level < count for level, count in zip(choice, counts, strict=True))


@pytest.mark.parametrize("seed", range(3))
def test_farms_of_all_sizes_are_rounded_to_within_a_thousandth(seed):
    random = np.random.default_rng(seed)
    p_mw = 10 ** random.uniform(-2, 1, 400)
    slopes = random.uniform(0.9, 1, (8, 400)) * (random.integers(8, size=400) >= np.c_[:8])
    counts, cost, usage = np.full(400, 4), np.kron(p_mw, 1 - STEPS), np.kron(slopes * p_mw, STEPS)
    upper = np.linspace(0.6, 0.3, 8) * (slopes @ p_mw)
    runs = Runs(counts, cost, usage, upper)
    levels = 4 * np.arange(400) + runs.rounded(highs.solve(runs.program), 1e-3, np.inf)
    assert len(runs.program.cost) == 400
    assert (usage[:, levels].sum(axis=1) <= upper + 1e-6).all()
    assert cost[levels].sum() < 1.001 * as_mixes(counts, cost, usage, upper, False)
