"""How long the window, the matrices and the preconditioner are kept."""

import pytest
from policy_support import AMG, GOES_ON, ILU, LU, accepted, rules, step

from snes_nlkrylov.policy.memory import LONG_SOLVE, SHORT_SOLVE, Memory
from snes_nlkrylov.policy.reuse import DRIFT, TIME_STEP_CHANGE, Reuse
from snes_nlkrylov.policy.staleness import WORTH_REFRESHING, Staleness
from snes_nlkrylov.records import Factors, PcKind, Rebuild

#: The reduction that a solve far from its end still needs.
FAR = 1e-10


def set_up(kind=PcKind.DIRECT, time_step=0.0):
    reuse = Reuse()
    reuse.begin_solve(kind, "", time_step)
    reuse.note_set_up()
    return reuse


def under_way(memory=None, **fields):
    """After the first renewal of a solve, which is returned too."""
    memory, given = memory or Memory(), rules(**fields)
    memory.begin_solve(given.pc, "", 0.0)
    staleness = Staleness(given, memory)
    staleness.begin_iteration()
    return staleness, staleness.renew()


def after_krylov(trial, inner_steps=4, **fields):
    staleness, _ = under_way(**fields)
    staleness.observe_krylov(step(inner_steps=inner_steps), trial, FAR)
    return staleness.renew()


def test_a_set_up_is_due_until_it_is_made():
    assert Reuse().cause
    assert not set_up().cause


@pytest.mark.parametrize("power", [1, -1])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_set_up_is_due_once_the_time_step_has_left_that_of_the_factors(power, sign):
    reuse = set_up(time_step=sign * 0.1)
    for change, is_due in (0.0, False), (0.6, False), (1.2, True):
        reuse.begin_solve(PcKind.DIRECT, "", sign * 0.1 * TIME_STEP_CHANGE ** (power * change))
        assert bool(reuse.cause) == is_due


def test_the_applications_change_calls_for_a_set_up_and_names_it():
    reuse = set_up()
    reuse.begin_solve(PcKind.DIRECT, "another matrix")
    reuse.demand("a later cause")
    reuse.begin_solve(PcKind.DIRECT, "")
    assert reuse.cause == "another matrix"


@pytest.mark.parametrize(
    ("later_steps", "needed", "is_due"), [(5, FAR, False), (200, FAR, True), (200, 0.999, False)]
)
def test_a_pc_that_has_slowed_is_set_up_unless_the_solve_is_all_but_done(
    later_steps, needed, is_due
):
    reuse = set_up(PcKind.DEAR)
    for steps in [5] * 10 + [later_steps] * 2:
        reuse.observe_krylov(steps=steps, eta=1e-3, model_error=0.0, needed=needed)
    assert bool(reuse.cause) == is_due


def test_model_errors_add_up_to_a_set_up_at_the_next_assembly():
    reuse = set_up(PcKind.DEAR)
    for is_due in False, True:
        reuse.observe_krylov(steps=5, eta=1e-3, model_error=0.6 * DRIFT, needed=FAR)
        assert not reuse.cause
        reuse.note_new_matrix()
        assert bool(reuse.cause) == is_due


@pytest.mark.parametrize(
    ("ratio", "fill", "is_due"),
    [(1e-4, 1, False), (0.4, 1, True), (0.4, 1e8, False), (0.95, 1e8, True)],
)
def test_secant_steps_go_on_while_they_contract_and_longer_on_dear_factors(ratio, fill, is_due):
    reuse = set_up()
    reuse.note_factors(Factors(fill=fill))
    reuse.observe_secant(ratio=ratio, error=1e-3, needed=FAR)
    assert bool(reuse.cause) == is_due


def test_a_first_solve_assembles_and_sets_up():
    for fields in ILU, AMG, LU:
        _, plan = under_way(**fields, **GOES_ON)
        assert plan.rebuild is Rebuild.MATRICES
        assert plan.set_up_cause


@pytest.mark.parametrize("fields", [ILU, AMG])
def test_everything_stays_while_the_model_holds(fields):
    plan = after_krylov(accepted(model_error=1e-9), **fields)
    assert plan.rebuild is Rebuild.PRODUCTS
    assert not (plan.set_up_cause or plan.restart or plan.refresh)


def test_a_stale_window_is_refreshed_if_it_was_dear_and_else_emptied():
    cheap, dear = (
        after_krylov(accepted(model_error=0.5), WORTH_REFRESHING + more, **ILU) for more in (-1, 0)
    )
    assert cheap.rebuild is dear.rebuild is Rebuild.MATRICES
    assert cheap.restart and not cheap.refresh
    assert dear.refresh and not dear.restart


def test_backtracking_discards_old_information():
    plan = after_krylov(accepted(length=0.5, model_error=1e-9), **ILU)
    assert plan.rebuild is Rebuild.MATRICES
    assert plan.restart


def test_the_paper_assembles_at_every_point_and_keeps_its_window():
    for error in 1e-9, 0.9:
        plan = after_krylov(accepted(model_error=error), adapts=False, assembles=True)
        assert plan.rebuild is Rebuild.MATRICES
        assert not (plan.restart or plan.refresh)


@pytest.mark.parametrize(("fields", "sets_up"), [(ILU, True), (AMG, False), (LU, True)])
def test_only_a_dear_pc_outlives_an_assembly(fields, sets_up):
    staleness, _ = under_way(**fields)
    staleness.distrust("doubt")
    plan = staleness.renew()
    assert (plan.rebuild, plan.restart) == (Rebuild.MATRICES, "doubt")
    assert bool(plan.set_up_cause) == sets_up
    staleness.distrust("doubt", also_pc=True)
    assert staleness.renew().set_up_cause


@pytest.mark.parametrize(
    ("trial", "keeps"),
    [(accepted(1e-4), True), (accepted(1e-4, length=0.5), False), (accepted(1.0), False)],
)
def test_factors_stay_only_after_a_whole_step_that_contracts(trial, keeps):
    staleness, _ = under_way(**LU)
    staleness.observe_secant(step(), trial, FAR)
    plan = staleness.renew()
    assert (plan.rebuild is Rebuild.PRODUCTS) == (not plan.set_up_cause) == keeps


def test_the_applications_lag_is_asked_once_an_iteration():
    staleness, first = under_way(**ILU, lags=True)
    second = staleness.renew()
    staleness.begin_iteration()
    asks = [plan.rebuild is Rebuild.MATRICES for plan in (first, second, staleness.renew())]
    assert asks == [True, False, True]


@pytest.mark.parametrize("follows", [True, False])
def test_a_new_active_set_sets_up_a_pc_that_follows_it_without_an_assembly(follows):
    staleness, _ = under_way(**ILU, bounded=True, follows_active_set=follows)
    staleness.observe_krylov(step(), accepted(model_error=1e-9), FAR)
    staleness.note_new_active_set()
    plan = staleness.renew()
    assert (plan.rebuild, bool(plan.set_up_cause)) == (Rebuild.PRODUCTS, follows)


@pytest.mark.parametrize(
    ("fields", "inherits"),
    [
        (LU, True),
        ({**AMG, **GOES_ON}, True),
        (AMG, False),
        ({**LU, "tests": False}, False),
        ({**LU, "lags": True}, False),
    ],
    ids=["factors", "near start", "far start", "smoother", "lag"],
)
def test_which_solves_start_on_the_last_ones_jacobian(fields, inherits):
    memory = Memory()
    under_way(memory, **fields)
    memory.end_solve(recycles=False, steps_per_direction=1, left_matrix=True)
    staleness, plan = under_way(memory, **fields)
    assert staleness.is_inherited == (plan.rebuild is Rebuild.PRODUCTS) == inherits


def test_the_window_is_carried_on_from_two_long_solves_until_a_short_one():
    memory, pays = Memory(), []
    for steps in LONG_SOLVE, SHORT_SOLVE, LONG_SOLVE, LONG_SOLVE, SHORT_SOLVE, SHORT_SOLVE / 2:
        memory.end_solve(recycles=True, steps_per_direction=steps, left_matrix=False)
        pays.append(bool(under_way(memory)[1].refresh))
    assert pays == [False, False, False, True, True, False]


def test_the_window_is_not_carried_on_unless_asked():
    memory = Memory()
    for _ in range(5):
        memory.end_solve(recycles=False, steps_per_direction=100 * LONG_SOLVE, left_matrix=False)
    assert not memory.window_pays
