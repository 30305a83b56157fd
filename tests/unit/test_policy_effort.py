"""How hard an inner solve is asked to work."""

import pytest
from policy_support import AMG, GCR, GOES_ON, ILU, LGMRES, accepted, rules, step

from snes_nlkrylov.policy.effort import TIGHTEST_FORCING, AdaptiveEffort, FixedEffort
from snes_nlkrylov.policy.memory import Memory

LINEAR = accepted(0.05, model_error=1e-9)
NONLINEAR = accepted(0.9, model_error=0.9)


def adaptive(*trials, memory=None, **fields):
    effort = AdaptiveEffort(rules(**fields), memory or Memory())
    for trial in trials:
        effort.observe(step(), trial)
    return effort


def task(effort, needed=1e-12, utmost=False):
    return effort.task(needed_reduction=needed, utmost=utmost, linear=False)


def test_the_papers_effort_is_m_steps_whatever_happens():
    effort = FixedEffort(rules(m=7))
    for trial in LINEAR, NONLINEAR, accepted(length=0.1):
        effort.observe(step(), trial)
        assert (task(effort, 0.9, utmost=True).steps, task(effort).rtol) == (7, 0)


def test_only_the_papers_lgmres_pads_an_empty_window():
    assert task(FixedEffort(rules(method=LGMRES))).pads
    assert not task(FixedEffort(rules())).pads


def test_a_model_that_holds_earns_longer_and_tighter_solves():
    before, after = task(adaptive()), task(adaptive(LINEAR))
    assert after.steps > before.steps
    assert 0 < after.rtol < before.rtol


@pytest.mark.parametrize(
    "setback", [NONLINEAR, accepted(length=0.5), accepted(changes_active_set=True)]
)
def test_a_setback_shortens_and_loosens_them(setback):
    before, after = task(adaptive(*[LINEAR] * 9)), task(adaptive(*[LINEAR] * 9, setback))
    assert after.steps < before.steps
    assert before.rtol < after.rtol < 1


@pytest.mark.parametrize("m", [1, 3, 50])
def test_steps_stay_between_the_first_number_and_m(m):
    assert task(adaptive(*[LINEAR] * 30, m=m)).steps == m
    assert 1 <= task(adaptive(*[NONLINEAR] * 30, m=m)).steps == task(adaptive(m=m)).steps <= m


def test_an_exact_model_does_not_ask_for_an_exact_solve():
    assert task(adaptive(accepted(model_error=0.0)), needed=0.0).rtol >= TIGHTEST_FORCING > 0


@pytest.mark.parametrize("fields", [AMG, {"long_restart": True}])
def test_the_forcing_term_alone_decides_under_a_strong_pc_or_a_long_restart(fields):
    assert task(adaptive(NONLINEAR, m=40, **fields)).steps == 40


def test_the_last_solve_aims_just_below_the_outer_tolerance():
    effort = adaptive(LINEAR)
    assert task(effort).rtol < task(effort, needed=0.01).rtol <= 0.01
    assert task(effort, needed=100.0).rtol < 1


def test_gcr_takes_one_step_except_in_a_remedy():
    effort = adaptive(LINEAR, LINEAR, method=GCR, m=9)
    assert task(effort).steps == task(FixedEffort(rules(method=GCR))).steps == 1
    assert task(effort, utmost=True).steps == 9


def test_the_utmost_is_tight_however_little_is_needed_and_keeps_its_basis():
    utmost = task(adaptive(NONLINEAR), needed=0.9, utmost=True)
    assert utmost.rtol == TIGHTEST_FORCING
    assert utmost.keep_basis


def test_a_nearly_linear_solve_tightens_the_next_only_if_that_goes_on_from_it():
    def first_rtol(*trials, **fields):
        memory = Memory()
        adaptive(*trials, memory=memory, **ILU)
        return task(adaptive(memory=memory, **ILU, **fields)).rtol

    cold = first_rtol(**GOES_ON)
    assert first_rtol(LINEAR, NONLINEAR, **GOES_ON) < cold
    assert first_rtol(NONLINEAR, LINEAR, **GOES_ON) == first_rtol(NONLINEAR, **GOES_ON)
    assert first_rtol(LINEAR) == first_rtol()


def test_only_a_good_prediction_raises_the_effort():
    good, poor = adaptive(), adaptive()
    good.observe_prediction(accepted(1e-5))
    poor.observe_prediction(accepted(0.9))
    assert task(poor) == task(adaptive())
    assert task(good).steps > task(poor).steps
    assert task(good).rtol < task(poor).rtol
