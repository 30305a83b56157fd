"""The whole policy: scripted solves, and properties of solves with seeded random outcomes."""

import random
from dataclasses import asdict, replace

import pytest
from policy_support import (
    AMG,
    GCR,
    GOES_ON,
    ILU,
    LGMRES,
    LU,
    ORTHOMIN,
    Driver,
    accepted,
    deferred,
    point,
    rejected,
    step,
)

from snes_nlkrylov.policy import gauss_newton
from snes_nlkrylov.policy.memory import Memory
from snes_nlkrylov.records import (
    Direction,
    Ending,
    Guess,
    Origin,
    Rebuild,
    Search,
    Stop,
    Trial,
    Verdict,
)

SET_UPS = {
    "no PC": {},
    "GCR": {"method": GCR, "assembles": True},
    "Orthomin": {"method": ORTHOMIN, **ILU},
    "ILU": {**ILU, "ksp_can_take_over": True, "can_shift_matrix": True, "stol": 1e-6},
    "AMG": {**AMG, **GOES_ON, "predicts": True},
    "LU": {**LU, **GOES_ON, "predicts": True, "can_shift_matrix": True},
    "lag": {**ILU, "lags": True},
    "own search": {**ILU, "application_searches": True, "divtol": 1e4, "max_failures": 3},
    "own KSP": {**ILU, "weighs": False, "ksp_is_subroutine": True},
    "linear updates": {"update": "linear", "assembles": True},
    "paper": {"method": LGMRES, "adapts": False, "update": "adaptive"},
}
every_set_up = pytest.mark.parametrize("fields", SET_UPS.values(), ids=SET_UPS)
SEEDS = range(12)
MOST_PASSES = 5000


def random_outcome(draw, solve, plan, failure_rate, x_unit):
    """A step and a trial that the loop could give for this plan."""
    is_renewed = plan.rebuild is Rebuild.MATRICES and bool(plan.restart)
    eta = 10 ** draw.uniform(-6, -0.01) if draw.random() < 0.5 else draw.uniform(0.1, 0.99)
    taken = step(
        inner_steps=draw.randint(1, max(plan.task.steps, 1)),
        eta=eta,
        gain=(1 - eta * eta) ** 0.5,
        norm=x_unit * 10 ** draw.uniform(-7, 0),
        x_norm=x_unit,
        fresh=is_renewed or draw.random() < 0.3,
    )
    if eta > plan.defer_above:
        return taken, deferred(eta)
    length = 1.0 if draw.random() > failure_rate else 10 ** draw.uniform(-3, -0.3)
    error = 10 ** draw.uniform(-5, 0)
    ratio = min(1 - length * (1 - eta) + length * error, 1 - 1e-3 * length)
    if plan.search in (Search.UNDAMPED, Search.PSEUDO_TIME):
        ratio = 10 ** draw.uniform(-0.5, 0.7)
    if draw.random() < failure_rate or ratio > plan.largest_ratio < 1:
        return taken, rejected()
    drift = 10 ** draw.uniform(-0.5, 1) if plan.weighted and plan.may_climb else 1.0
    norm = solve.norm * ratio * drift
    return taken, accepted(ratio, norm, plan.weighted, length, model_error=error, x_norm=x_unit)


def random_solves(seed, fields, f_unit=1.0, x_unit=1.0):
    """Yields the driver after each pass of three solves that share a memory."""
    draw, memory = random.Random(seed), Memory()
    for _ in range(3):
        solve = Driver(norm=f_unit, memory=memory, **fields)
        failure_rate, converged = draw.choice([0.0, 0.2, 0.6, 0.9]), False
        try:
            while not converged:
                assert len(solve.plans) < MOST_PASSES, f"seed {seed} does not end"
                solve.observe(*random_outcome(draw, solve, solve.plan(), failure_rate, x_unit))
                yield solve
                converged = solve.is_complete and solve.norm <= solve.target
        except Stop:
            pass
        memory.end_solve(recycles=False, steps_per_direction=1, left_matrix=converged)


def plans(*arguments, **units):
    return (solve.plans[-1] for solve in random_solves(*arguments, **units))


@every_set_up
def test_every_solve_ends_and_reports_no_trial_point(fields):
    for seed in SEEDS:
        for solve in random_solves(seed, fields):
            assert not (solve.is_complete and solve.policy.is_away), seed
            task = solve.plans[-1].task
            assert task.steps <= solve.rules.m and 0 <= task.rtol < 1, seed


@every_set_up
def test_two_policies_fed_the_same_numbers_give_the_same_plans(fields):
    """Ranks rely on it. They run in turns here, so that shared state would show."""
    for seed in SEEDS:
        for one, other in zip(plans(seed, fields), plans(seed, fields), strict=True):
            assert one == other, seed


def without_units(plan, f_unit):
    norms = {name: getattr(plan, name) / f_unit for name in ("ceiling", "unweighted_below")}
    fields = asdict(replace(plan, **norms))
    return fields.pop("task") | fields


@every_set_up
@pytest.mark.parametrize(("f_unit", "x_unit"), [(1e9, 1e-9), (1e-9, 1e9)])
def test_the_units_of_f_and_x_change_no_plan(fields, f_unit, x_unit):
    for seed in SEEDS[:4]:
        scaled = plans(seed, fields, f_unit=f_unit, x_unit=x_unit)
        for one, other in zip(plans(seed, fields), scaled, strict=True):
            expected = {
                name: pytest.approx(value, rel=1e-9, abs=0) if isinstance(value, float) else value
                for name, value in without_units(one, 1.0).items()
            }
            assert without_units(other, f_unit) == expected, seed


def test_random_solves_reach_every_kind_of_plan():
    seen = set()
    for fields in SET_UPS.values():
        for seed in SEEDS:
            for plan in plans(seed, fields):
                seen |= {plan.direction, plan.origin, plan.search}
    assert seen >= {*Direction, *Origin, *Search} - {Search.NONE}


def test_an_exact_root_gets_one_empty_step_and_no_more():
    solve = Driver(norm=0.0)
    plan = solve.plan()
    assert (plan.direction, plan.search) == (Direction.NONE, Search.NONE)
    assert plan.rebuild is Rebuild.NOTHING
    solve.observe(step(norm=0.0, gain=0.0), Trial(verdict=Verdict.ACCEPTED))
    with pytest.raises(Stop) as caught:
        solve.plan()
    assert caught.value.ending is Ending.EXACT_ROOT


def test_fast_steps_on_factors_need_one_set_up():
    solve = Driver(**LU)
    for n in range(3):
        solve.accept(1e-3, step(norm=1e-3**n, fresh=not n), model_error=1e-3)
    assert {plan.direction for plan in solve.plans} == {Direction.SECANT}
    assert [bool(plan.set_up_cause) for plan in solve.plans] == [True, False, False]


def second_solve(**fields):
    first = Driver(**LU)
    first.accept(1e-12)
    first.memory.end_solve(recycles=False, steps_per_direction=1, left_matrix=True)
    return Driver(memory=first.memory, **LU, **fields)


def test_a_step_on_inherited_factors_must_contract_and_more_so_from_afar():
    near, far = second_solve(**GOES_ON).plan(), second_solve().plan()
    assert not (near.set_up_cause or far.set_up_cause)
    assert far.largest_ratio < near.largest_ratio < 1


def test_inherited_steps_that_lead_nowhere_are_undone():
    solve = second_solve(**GOES_ON)
    solve.accept(0.9, step(fresh=False))
    assert solve.policy.is_away and not solve.is_complete
    solve.reject(step(fresh=False))
    plan = solve.plan()
    assert (plan.origin, plan.rebuild, solve.norm) == (Origin.ANCHOR, Rebuild.MATRICES, 1.0)


@pytest.mark.parametrize(("model_error", "returns"), [(0.1, False), (2.0, True)])
def test_a_new_jacobian_judges_where_inherited_steps_have_led(model_error, returns):
    solve = second_solve(**GOES_ON)
    solve.accept(0.1, step(fresh=False))
    solve.reject(step(fresh=False))
    plan = solve.accept(0.5, model_error=model_error)
    assert (plan.origin, plan.rebuild) == (Origin.HERE, Rebuild.MATRICES)
    assert (solve.plan().origin is Origin.ANCHOR) == returns


@pytest.mark.parametrize("pc_was_of_use", [True, False])
def test_a_root_from_inherited_factors_alone_is_audited_once(pc_was_of_use):
    solve = second_solve(assembles_at_root=True, **GOES_ON)
    solve.accept(1e-12, step(fresh=False))
    assert solve.policy.wants_audit
    solve.policy.observe_audit(pc_was_of_use)
    assert solve.is_complete == pc_was_of_use and not solve.policy.wants_audit
    assert pc_was_of_use or solve.plan().set_up_cause == "the matrix changed"


def test_a_step_that_ends_at_a_kink_is_followed_by_one_judged_by_the_residual():
    solve = Driver(**LU)
    assert solve.accept(0.99, length=0.01, model_error=1e-15).weighted
    assert not solve.plan().weighted


def test_steps_that_only_halve_the_error_are_followed_by_a_longer_one():
    solve = Driver()
    lengths = [solve.accept(0.25, step(eta=1e-3, norm=0.5**i)).overshoot for i in range(3)]
    assert lengths[:2] == [1, 1] and 1 < lengths[2] < 2


def test_secant_steps_without_a_pc_last_while_they_contract():
    solve = Driver()
    solve.accept(0.05, step(inner_steps=1, inverse=1.0))
    directions = [
        solve.accept(ratio, step(fresh=False)).direction for ratio in (0.1, 0.9, 0.9, 0.5)
    ]
    assert directions == [Direction.SECANT] * 3 + [Direction.SUBROUTINE]


@pytest.mark.parametrize(
    ("fields", "guess"),
    [(GOES_ON, Guess.TRUSTED), ({"recycles": True}, Guess.PROBED), ({}, Guess.NONE)],
)
def test_a_prediction_is_trusted_only_on_a_path_and_its_failure_is_free(fields, guess):
    solve = second_solve(predicts=True, **fields)
    plan = solve.reject(step(fresh=False))
    assert (plan.direction, plan.guess) == (Direction.RECYCLED, guess)
    plan = solve.plan()
    assert plan.direction is Direction.SECANT
    assert not (plan.set_up_cause or solve.policy.failures)


def test_a_hook_that_poses_a_new_problem_discards_old_information():
    solve = Driver(**ILU)
    solve.accept(0.5, step(eta=1e-9))
    assert solve.plan(disturbance=10.0).restart
    solve.observe(step(), Trial(verdict=Verdict.NEW_PROBLEM, point=point(100.0)))
    plan = solve.accept(0.5)
    assert plan.restart
    assert plan.rebuild is Rebuild.MATRICES
    assert not (solve.policy.failures or solve.policy.is_away)


def test_a_kept_pc_that_fails_is_set_up_once_more():
    solve, fault = Driver(**AMG), Stop(Ending.PRODUCT_NOT_FINITE)
    solve.accept(0.5, model_error=1e-9)
    assert not solve.plan().set_up_cause
    solve.policy.observe_fault(fault)
    assert solve.plan().set_up_cause
    with pytest.raises(Stop):
        solve.policy.observe_fault(fault)


def test_no_remedy_gets_round_the_limit_on_evaluations():
    solve = Driver(**ILU)
    solve.accept(0.5, norm=10.0)
    solve.plan()
    with pytest.raises(Stop):
        solve.policy.observe_fault(Stop(Ending.OUT_OF_EVALUATIONS))


def test_a_linear_solver_that_the_callback_has_changed_gives_the_steps():
    solve = Driver(**ILU)
    solve.plan()
    solve.policy.observe_fault(Stop(Ending.NEW_LINEAR_SOLVER))
    assert solve.plan().direction is Direction.APPLICATION


def test_orthomin_minimises_over_its_window_until_that_fails_or_has_had_its_steps():
    solve = Driver(method=ORTHOMIN, adapts=False, k=3)
    solve.accept(0.9)
    plan = solve.reject()
    assert (plan.direction, plan.refresh) == (Direction.NONE, 3)
    for _ in range(gauss_newton.STEPS):
        solve.accept(0.9)
    assert solve.is_complete
    assert len(solve.reported) == 2
