"""How cheap steps are grouped into iterations."""

import pytest
from policy_support import ILU, LU, accepted, rules, step

from snes_nlkrylov.policy.pace import MOST_STEPS, Pace

OLD = step(fresh=False, eta=0.5, inner_steps=1)


def pace(**fields):
    return Pace(rules(**fields))


def steps_taken(pace, taken=OLD, ratio=0.5, is_last=False, **fields):
    """The length of an iteration made of equal steps."""
    pace.begin_iteration(is_last)
    trial = accepted(ratio, **fields)
    return next(n for n in range(1, 10 * MOST_STEPS) if pace.completes(taken, trial))


@pytest.mark.parametrize("fields", [{}, {**ILU, "adapts": False}, {**ILU, "tests": False}])
def test_each_step_is_an_iteration_without_a_matrix_or_for_the_paper_or_a_smoother(fields):
    assert steps_taken(pace(**fields)) == 1


def test_weaker_steps_make_longer_iterations():
    assert steps_taken(pace(**ILU), ratio=0.8) > steps_taken(pace(**ILU), ratio=0.5) > 1


def test_a_fresh_step_is_an_iteration_if_nonlinearity_is_what_limits_it():
    assert steps_taken(pace(**ILU), step(eta=1e-3), model_error=0.5) == 1
    assert steps_taken(pace(**ILU), step(eta=1e-3), model_error=1e-9) > 1
    assert steps_taken(pace(**ILU), step(eta=1e-3, fresh=False), model_error=0.5) > 1


def test_iterations_on_factors_converge_quadratically():
    factors = pace(**LU)
    first, second, third = (steps_taken(factors) for _ in range(3))
    assert second >= 2 * first - 1
    assert third >= 2 * second - 1


def test_no_iteration_goes_further_than_the_applications_ksp_would():
    loose = pace(**ILU, linear_rtol=0.1)
    assert [steps_taken(loose) for _ in range(3)] == [4, 4, 4]


def test_the_last_iteration_allowed_goes_further():
    assert steps_taken(pace(**ILU), is_last=True) > steps_taken(pace(**ILU))


def test_an_iteration_that_gains_nothing_ends_all_the_same():
    assert steps_taken(pace(**ILU), ratio=1.0) == MOST_STEPS
    assert steps_taken(pace(**ILU, linear_max_it=7), ratio=1.0) == 7


def test_a_small_step_shows_a_small_error_only_after_accurate_solves():
    small = pace(**ILU, stol=1e-6, linear_rtol=1e-5)
    for is_enough in False, False, True:
        small.completes(step(norm=1e-9, eta=0.01), accepted())
        assert small.step_measures_error == is_enough
    small.completes(step(norm=1.0, eta=1e-12), accepted())
    assert not small.step_measures_error


def test_a_small_step_on_an_old_jacobian_counts_only_for_what_it_gains():
    small = pace(**ILU, stol=1e-6)
    small.completes(step(norm=1e-9, eta=1e-12, fresh=False), accepted(0.99))
    assert not small.step_measures_error


def test_the_step_that_is_to_meet_stol_begins_an_iteration():
    assert steps_taken(pace(**ILU, stol=1e-6), step(norm=1.5e-6, eta=0.5, fresh=False)) == 1
