"""Failing and stalling steps: the remedies, climbs, detours and the watch on progress."""

from itertools import groupby

import pytest
from policy_support import AMG, ILU, LU, Driver, accepted, rejected, rules, step

from snes_nlkrylov.policy import climb, detour
from snes_nlkrylov.policy.progress import CREEPING, STAGNANT, TINY, Progress
from snes_nlkrylov.records import Direction, Ending, Origin, Plan, Rebuild, Search, Stop


def remedy(plan):
    if plan.search is not Search.LINE:
        return "trust region" if plan.search is Search.TRUST_REGION else "detour"
    if plan.direction is Direction.APPLICATION:
        return "ksp"
    return ("utmost" if plan.task.keep_basis else "usual") + ", weighted" * plan.weighted


def remedies(solve):
    return [name for name, _ in groupby(map(remedy, solve.plans))]


def ending(one_pass):
    with pytest.raises(Stop) as caught:
        for _ in range(1000):
            one_pass()
    return caught.value.ending


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({}, ["usual", "utmost", "trust region", "detour"]),
        (ILU, ["usual, weighted", "utmost, weighted", "utmost", "trust region", "detour"]),
        (LU, ["usual, weighted", "detour"]),
        ({"has_basis": False}, ["usual", "utmost", "detour"]),
    ],
    ids=["no PC", "ILU", "LU", "no basis"],
)
def test_remedies_come_in_order_and_end_in_a_stop_at_the_start(fields, expected):
    solve = Driver(**fields)
    assert ending(solve.reject) is Ending.NO_DESCENT
    assert remedies(solve)[: len(expected)] == expected
    assert solve.reported == [1.0]
    assert not solve.policy.is_away


@pytest.mark.parametrize("fields", [{"application_searches": True}, {"tests": False}])
def test_the_applications_search_and_a_smoother_keep_to_the_line(fields):
    solve = Driver(**fields)
    assert ending(solve.reject) is Ending.NO_DESCENT
    assert remedies(solve) == ["usual", "utmost"]


def test_the_paper_has_no_remedy_for_a_fresh_step_but_the_applications_limit():
    solve = Driver(adapts=False, max_failures=3)
    assert ending(solve.reject) is Ending.NO_DESCENT
    assert len(solve.plans) == solve.policy.failures == 3


def test_unlimited_failures_end_too():
    assert ending(Driver(max_failures=float("inf")).reject) is Ending.CREEPING


def test_old_information_is_forgotten_before_anything_dearer():
    solve = Driver(**ILU)
    solve.accept(0.5, model_error=1e-9)
    failed, plan = solve.reject(step(fresh=False)), solve.plan()
    assert plan.restart
    assert plan.rebuild is Rebuild.MATRICES
    assert remedy(plan) == remedy(failed)


@pytest.mark.parametrize(("eta", "hands_over"), [(0.99, True), (1e-3, False)])
def test_the_applications_ksp_takes_over_from_a_weak_inner_solve_only(eta, hands_over):
    solve = Driver(**ILU, ksp_can_take_over=True)
    ending(lambda: solve.reject(step(eta=eta)))
    assert (remedies(solve)[2] == "ksp") == hands_over


@pytest.mark.parametrize(("eta", "stays"), [(1e-5, True), (0.99, False)])
def test_that_ksp_stays_if_it_does_better(eta, stays):
    solve = Driver(**ILU, ksp_can_take_over=True)
    for _ in range(2):
        solve.reject(step(eta=0.99))
    assert remedy(solve.accept(0.5, step(eta=eta))) == "ksp"
    assert (remedy(solve.plan()) == "ksp") == stays


def test_the_ending_names_the_cause():
    useless, outside = Driver(), Driver()
    assert ending(lambda: useless.reject(step(eta=1.0, gain=0.0))) is Ending.INNER_STAGNATION
    assert ending(lambda: outside.reject(fault=Ending.OUTSIDE_DOMAIN)) is Ending.OUTSIDE_DOMAIN


def test_a_good_step_lifts_the_remedies():
    solve = Driver(**ILU)
    for _ in range(3):
        solve.reject()
    assert remedy(solve.accept(0.1)) == "trust region"
    assert remedy(solve.plan()) == "usual, weighted"


def test_steps_that_gain_nothing_try_harder_and_then_stop():
    solve = Driver()
    assert ending(lambda: solve.accept(1 - 1e-9)) is Ending.STAGNATION
    assert remedies(solve) == ["usual", "utmost"]


def test_creeping_leaves_the_line():
    solve = Driver()
    for _ in range(CREEPING[0]):
        solve.accept(1 - 1e-6, length=1e-3)
    assert solve.plan().search is Search.TRUST_REGION


@pytest.mark.parametrize(("ratio", "norm"), [(0.5, 0.9), (climb.GOAL, 5.0)])
def test_a_climb_is_reported_once_it_is_below_its_start_or_its_merit_has_fallen(ratio, norm):
    solve = Driver(**ILU)
    solve.accept(0.5, step(eta=1e-9), norm=10.0)
    assert solve.policy.is_away and not solve.is_complete
    solve.accept(ratio, step(eta=1e-9), norm=norm)
    assert solve.is_complete and not solve.policy.is_away


def test_under_multigrid_a_loose_step_that_fails_on_a_climb_is_solved_for_again():
    solve = Driver(**AMG)
    solve.accept(0.4, norm=10.0)
    assert solve.reject().doubts_step
    accurate = solve.accept(0.9, norm=10.0, length=0.1)
    while_damped = solve.accept(0.4, norm=10.0)
    assert remedy(accurate) == remedy(while_damped) == "utmost, weighted"
    assert accurate.origin is Origin.HERE and not accurate.doubts_step
    assert remedy(solve.plan()) == "usual, weighted"


def test_damped_steps_do_not_add_up_to_an_arrival():
    uphill = climb.Climb(norm=1.0)
    trial = accepted(0.1, norm=2.0, length=0.5)
    assert not any(uphill.arrives(step(), trial) for _ in range(20))


@pytest.mark.parametrize("how", ["fails", "wanders", "crawls", "meets a fault"])
def test_a_lost_climb_returns_unreported_and_goes_on_by_the_residual(how):
    solve = Driver(**ILU)
    solve.accept(0.9, norm=10.0)
    if how == "fails":
        solve.reject()
    elif how == "wanders":
        for _ in range(climb.MOST_JACOBIANS):
            solve.accept(0.9999, norm=10.0, model_error=0.9)
    elif how == "crawls":
        for _ in range(climb.MOST_STEPS - 1):
            solve.accept(0.9999, step(eta=0.9999), norm=10.0, model_error=1e-9)
    else:
        solve.plan()
        solve.policy.observe_fault(Stop(Ending.JACOBIAN_DOMAIN))
    plan = solve.plan()
    assert (plan.origin, plan.weighted, plan.rebuild) == (Origin.ANCHOR, False, Rebuild.MATRICES)
    assert solve.reported == [1.0]


def on_detour():
    solve = Driver(has_basis=False)
    for _ in range(2):
        solve.reject()
    return solve


def test_a_detour_is_reported_only_well_below_its_start():
    solve = on_detour()
    for norm in 50.0, (1 + detour.GOAL) / 2:
        assert remedy(solve.accept(norm / solve.norm)) == "detour"
        assert solve.policy.is_away and not solve.is_complete
    solve.accept(0.5)
    assert solve.is_complete and not solve.policy.is_away
    assert remedy(solve.plan()) == "usual"


def test_a_detour_tries_each_route_from_its_start_and_returns_there():
    solve, signs = on_detour(), []
    for _ in range(1000):
        plan = solve.plan()
        if remedy(plan) != "detour":
            break
        if plan.origin is not Origin.HERE:
            signs.append(plan.shift_sign)
        solve.observe(step(), accepted(1.0, norm=3.0))
    assert sorted(signs) == [-1, 0, 1]
    assert (plan.origin, solve.norm, solve.reported) == (Origin.ANCHOR, 1.0, [1.0])


@pytest.mark.parametrize(
    ("trial", "grows"),
    [
        (accepted(2, model_error=1e-3), False),
        (accepted(2, model_error=9), True),
        (rejected(), True),
    ],
)
def test_the_diagonal_shift_follows_the_model_error(trial, grows):
    route = detour.Detour(1.0, rules(can_shift_matrix=True), by_ksp=False)
    before = route.steer(Plan()).diagonal_shift
    assert not route.arrives(trial)
    assert 0 < route.steer(Plan()).diagonal_shift != before
    assert (route.steer(Plan()).diagonal_shift > before) == grows


def test_pseudo_time_steps_go_on_until_they_converge_fast():
    route = detour.Detour(1.0, rules(can_shift_matrix=True), by_ksp=False)
    arrivals = [route.arrives(accepted(ratio, norm=0.1)) for ratio in (0.1, 0.9, 0.1, 0.1)]
    assert arrivals == [False, False, False, True]


def watched(norms, trial):
    progress = Progress(1.0)
    for norm in norms:
        progress.record(norm, step(), trial)
    return progress


def test_steady_progress_is_no_stall_but_a_cycle_is():
    steady = watched([0.9**n for n in range(200)], accepted(0.9))
    assert not (steady.slow or steady.creeping or steady.stagnant)
    assert watched([0.5, 2.0] * STAGNANT[0], accepted()).stagnant


def test_a_falling_merit_is_progress_only_in_the_linear_regime_and_not_for_ever():
    flat, linear = [1.0] * STAGNANT[0], accepted(0.9, weighted=True, model_error=1e-9)
    assert not watched(flat, linear).stagnant
    assert watched(flat, accepted(0.9, weighted=True, model_error=0.9)).stagnant
    assert watched([1.0] * 2000, linear).stagnant


@pytest.mark.parametrize(("growth", "is_stuck"), [(10.0, True), (1.0, False)])
def test_tiny_lengths_of_growing_steps_show_a_singular_jacobian(growth, is_stuck):
    progress = Progress(1.0)
    for n in range(4):
        progress.record(1.0, step(norm=growth**n), accepted(1 - 1e-9, length=TINY / 10))
    assert progress.is_stuck == is_stuck
