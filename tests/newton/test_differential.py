"""Wherever newtonls converges so do we, and no success is worse than its tolerance allows.

`python tests/draws.py SEED SEED` repeats a faulty seed.
"""

import pytest
from draws import compare

pytestmark = pytest.mark.mpi

BATCH = 20


@pytest.mark.parametrize("first", range(0, 120, BATCH))
def test_drawn_runs_are_solved_as_well_as_by_newton(first):
    outcome = compare(range(first, first + BATCH))
    assert not outcome.faults, "\n".join(outcome.faults)
    assert outcome.converged > outcome.solves / 2


@pytest.mark.parametrize("seed", [466, 2685])
def test_a_kink_in_rows_that_the_norm_hides_is_not_passed_over(seed):
    assert not compare([seed]).faults


@pytest.mark.parametrize("seed", [143, 399])
def test_shortcuts_do_not_finish_on_a_branch_that_newton_has_jumped_to(seed):
    assert not compare([seed]).faults


def test_the_comparison_finds_a_solver_that_is_worse():
    """Richardson's iteration fails on most draws, and one linear solve claims what it is not."""
    assert any("where Newton has" in line for line in compare(range(4), "nrichardson").faults)
    assert any("with |f|" in line for line in compare(range(4), "ksponly").faults)
