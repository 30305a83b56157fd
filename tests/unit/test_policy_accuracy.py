"""Whether a point that meets the tolerance on ‖f‖ is accurate too."""

import pytest
from policy_support import ILU, Driver, accepted, rules, step

from snes_nlkrylov.policy.accuracy import Accuracy

RTOL = 1e-8
#: ‖f‖ meets rtol, though the error has hardly fallen.
BLIND = accepted(0.1, norm=RTOL / 10, weighted=True)


def after(*passes, target=RTOL, **fields):
    accuracy = Accuracy(rules(**fields), norm=1.0, target=target)
    for taken, trial in passes:
        accuracy.observe(taken, trial, level_before=1.0)
    return accuracy


def test_a_solve_that_meets_rtol_through_blind_rows_goes_on_until_the_error_has_fallen():
    solve = Driver(rtol=RTOL, **ILU)
    solve.accept(0.1, norm=RTOL / 10)
    for digits in range(1, 8):
        assert not solve.is_complete
        plan = solve.accept(0.099, step(norm=0.1**digits, fresh=False))
        assert not plan.unweighted_below
    assert solve.is_complete


def test_it_ends_where_a_good_fresh_step_cannot_improve_on_it():
    solve = Driver(rtol=RTOL, **ILU)
    solve.accept(0.1, norm=RTOL / 10)
    solve.reject(step(fresh=False))
    assert not solve.is_complete
    solve.reject(step(fresh=True))
    assert solve.is_complete
    assert not solve.policy.failures


def test_an_error_that_falls_with_the_residual_suffices():
    assert after((step(), accepted(RTOL / 2, weighted=True)), **ILU).suffices


def test_newtons_own_step_suffices_and_no_other():
    assert after((step(eta=1e-12), BLIND), **ILU).suffices
    assert not after((step(eta=1e-12, fresh=False), BLIND), **ILU).suffices
    assert not after((step(eta=1e-12), accepted(changes_active_set=True)), **ILU).suffices


def test_a_loose_ksp_does_not_make_a_loose_step_newtons():
    assert not after((step(eta=0.05), BLIND), **ILU, linear_rtol=0.1).suffices


def test_one_loose_step_means_that_newton_was_not_followed():
    exact, loose = (step(eta=1e-12), accepted()), (step(), accepted())
    assert after(exact, exact, **ILU).followed_newton
    assert not after(loose, exact, **ILU).followed_newton


@pytest.mark.parametrize("fields", [{}, {**ILU, "adapts": False}, {**ILU, "tests": False}])
def test_no_more_is_asked_without_a_pc_or_of_the_paper_or_a_smoother(fields):
    assert after((step(), BLIND), **fields).suffices


def test_a_forced_step_from_below_atol_must_be_as_good_as_the_ksps():
    assert not after((step(), accepted(0.1)), target=10.0, linear_rtol=1e-5).suffices
    assert after((step(), accepted(1e-6)), target=10.0, linear_rtol=1e-5).suffices


def test_steps_that_stay_long_belie_a_merit_that_has_fallen():
    wild = step(), accepted(1e-12, weighted=True)
    assert after(wild, **ILU).suffices
    assert not after(wild, (step(), accepted(0.5, norm=1e-13, weighted=True)), **ILU).suffices


def test_a_new_problem_gets_no_credit_from_the_old():
    accuracy = after((step(eta=1e-12), accepted(1e-12)), **ILU)
    accuracy.start_afresh()
    assert not accuracy.suffices
