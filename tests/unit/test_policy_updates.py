"""When a step may go by the linear residual."""

import math

import pytest
from policy_support import Driver, accepted, deferred, rejected, step

from snes_nlkrylov.policy.updates import CHECK_INTERVAL, Updates
from snes_nlkrylov.records import Origin, Rebuild

STEP = step(eta=0.5)
AGREES = accepted(0.5, model_error=1e-9)
DISAGREEMENTS = [accepted(0.5, model_error=0.4), accepted(0.5, length=0.5), rejected()]


def defers(updates, needed=1e-8):
    return updates.defer_above(needed) < math.inf


def test_nonlinear_updates_never_defer():
    updates = Updates("nonlinear", theta=1e-3)
    assert not updates.observe(STEP, AGREES)
    assert not defers(updates)


@pytest.mark.parametrize("trial", DISAGREEMENTS)
def test_adaptive_updates_are_linear_while_the_residuals_agree(trial):
    updates = Updates("adaptive", theta=1e-3)
    assert not defers(updates)
    assert not updates.observe(STEP, AGREES)
    assert defers(updates)
    assert updates.observe(STEP, trial)
    assert not defers(updates)


@pytest.mark.parametrize(("share", "agree"), [(0.9, True), (1.1, False)])
def test_theta_bounds_one_minus_the_cosine(share, agree):
    updates, angle = Updates("adaptive", theta=0.01), math.acos(1 - share * 0.01)
    updates.observe(STEP, accepted(STEP.eta, model_error=2 * STEP.eta * math.sin(angle / 2)))
    assert updates.linear == agree


def test_a_linear_run_is_checked_at_intervals():
    updates = Updates("linear", theta=1e-3)
    for _ in range(2):
        for _ in range(CHECK_INTERVAL - 1):
            assert defers(updates)
            updates.observe(STEP, deferred(0.5))
        assert not defers(updates)
        updates.observe(STEP, AGREES)


def test_a_step_that_claims_convergence_is_checked():
    assert Updates("linear", theta=1e-3).defer_above(needed_reduction=0.7) >= 0.7


def test_a_failed_check_is_followed_by_another():
    updates = Updates("linear", theta=1e-3)
    updates.observe(STEP, rejected())
    assert not defers(updates)


@pytest.mark.parametrize("fact", ["is_last", "needs_true_residual"])
def test_a_solve_does_not_end_on_a_linear_residual(fact):
    solve = Driver(adapts=False, update="linear")
    assert solve.plan().defer_above < 1
    solve.observe(STEP, deferred(0.5))
    assert solve.plan(**{fact: True}).defer_above == math.inf


def test_the_jacobian_stands_still_in_a_run_and_a_wrong_run_empties_the_window():
    solve = Driver(adapts=False, update="linear", assembles=True)
    solve.plan()
    solve.observe(STEP, deferred(0.5))
    plan = solve.accept(0.9, STEP, model_error=0.4)
    assert (plan.origin, plan.rebuild) == (Origin.LINEAR_RUN, Rebuild.NOTHING)
    plan = solve.plan()
    assert plan.restart
    assert plan.rebuild is Rebuild.MATRICES
