"""Recycling saves evaluations along a path of problems, and never changes a root."""

import numpy as np
import pytest
from problems.bratu import Bratu, follow_branch
from problems.fisher import Fisher
from problems.hard_starts import SmallSystem
from support import METHODS, PAPER, assert_root, cubic, flags, solve, solve_with

from snes_nlkrylov import GCRO

pytestmark = pytest.mark.mpi
RECYCLE = "-snes_nlkrylov_recycle"


def saving(problem, run, text=""):
    """The part of the evaluations that recycling saves. The answers must agree."""
    plain = problem.gather(run(f"{flags()} {text}"))
    without, problem.evaluations = problem.evaluations, 0
    recycled = problem.gather(run(f"{flags()} {text} {RECYCLE}"))
    np.testing.assert_allclose(recycled, plain, atol=1e-6)
    return 1 - problem.evaluations / without


@pytest.mark.slow
def test_time_stepping():
    problem = Fisher(64)
    assert saving(problem, problem.integrate) >= 0.3


@pytest.mark.slow
def test_continuation():
    problem = Bratu(64, x0=0)
    assert saving(problem, lambda text: follow_branch(problem, 12, text)) >= 0.3


def test_changing_time_steps():
    problem = Fisher(32)
    assert saving(problem, problem.integrate, "-ts_type bdf -ts_rtol 1e-3") >= 0


@pytest.mark.parametrize("method", [*METHODS, "Orthomin"])
@pytest.mark.parametrize(
    "text", [PAPER, "-snes_linesearch_type bt", "-pc_type asm", "-snes_mf_operator -pc_type asm"]
)
def test_with_other_settings(method, text):
    problem = Bratu(8, x0=0)
    root = follow_branch(problem, 6, f"{flags(method)} {text} {RECYCLE}")
    np.testing.assert_allclose(problem.gather(root), solve(Bratu(8, 6, 0)).x, atol=1e-7)


def test_mirrored_start_keeps_its_own_root():
    problem = SmallSystem(lambda x: x * x - 4, [0.1])
    first = solve(problem, RECYCLE)
    assert_root(first, 2)
    problem.x0 = -problem.x0
    assert_root(solve_with(first.snes, problem), -2)


def test_unrelated_and_failing_problems_in_between():
    problem, _ = cubic(20)
    snes = solve(problem, RECYCLE).snes
    for seed in range(1, 12):
        other, root = cubic(20, seed)
        problem.function = other.function if seed % 4 else lambda x: x * x + 1
        result = solve_with(snes, problem)
        if seed % 4:
            assert_root(result, root)
        else:
            assert result.reason < 0


def test_repeated_problem_is_solved_by_the_recycled_step():
    (problem, root), records = cubic(), []
    problem.x0 = root + 0.1
    snes = solve(problem, "-snes_rtol 1e-9", GCRO(recycle=True, monitor=records.append)).snes
    result = solve_with(snes, problem)
    assert_root(result, root)
    assert result.iterations == 1
    assert "recycled step" in records[-1].notes
