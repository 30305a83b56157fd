"""Points outside the residual's domain, NaN and infinity, on one rank or on all."""

import numpy as np
import pytest
from problems.bratu import Bratu
from problems.hard_starts import SmallSystem
from support import (
    NOT_FINITE,
    WORLD,
    Reason,
    assert_root,
    both_presets,
    every_method,
    solve,
    solve_with,
)

from snes_nlkrylov._petsc.calls import call

pytestmark = pytest.mark.mpi
LAST_RANK = WORLD.rank == WORLD.size - 1


def flag_domain_error(snes):
    call("SNESSetFunctionDomainError", snes)


@every_method
@both_presets
@pytest.mark.parametrize("start", [[10.0], [1.0, 1, 1, 10]], ids=["all", "last rank"])
def test_trial_outside_the_domain(method, preset, start):
    assert_root(solve(SmallSystem(np.log, start), preset, method), 1)


class FlaggedLog(SmallSystem):
    def _counted_residual(self, snes, x, f):
        if np.any(x.array_r <= 0):
            flag_domain_error(snes)
        else:
            f.array[:] = np.log(x.array_r)


@pytest.mark.parametrize("search", ["", "-snes_linesearch_type bt"])
def test_flagged_domain_error_in_a_trial(search):
    assert_root(solve(FlaggedLog(None, [1.0, 1, 1, 10]), search), 1)


def test_flagged_domain_error_at_the_start():
    result = solve(FlaggedLog(None, [1.0, 1, 1, -1]))
    assert result.reason == Reason.DIVERGED_FUNCTION_DOMAIN
    np.testing.assert_array_equal(result.x, [1, 1, 1, -1])


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_first_residual_not_finite(value):
    problem = SmallSystem(lambda x: np.where(x > 5, value, x - 1), [2.0, 2, 2, 6])
    result = solve(problem)
    assert result.reason == NOT_FINITE
    np.testing.assert_array_equal(result.x, problem.x0)
    problem.x0 = np.full(4, 2.0)
    assert_root(solve_with(result.snes, problem), 1)


class Poison:
    """Spoils a vector on the last rank, from a given call on."""

    def __init__(self, value, after):
        self.value, self.left = value, after

    def __call__(self, vec):
        self.left -= 1
        entries = vec.array
        if self.left < 0 and LAST_RANK:
            entries[-1] = self.value


def assert_fails_and_recovers(problem, poison, reasons, prepare=None, **keywords):
    accepted = []

    def watch(snes):
        snes.setMonitor(lambda snes, *_: accepted.append(problem.gather(snes.getSolution())))
        if prepare:
            prepare(snes)

    result = solve(problem, prepare=watch, **keywords)
    assert result.reason in reasons
    np.testing.assert_array_equal(result.x, accepted[-1])
    poison.left = np.inf
    again = solve_with(result.snes, problem)
    assert again.reason > 0
    assert problem.check(again.vec)[0]


@every_method
@pytest.mark.parametrize(("value", "after"), [(np.inf, 0), (np.nan, 5)])
@pytest.mark.parametrize("where", ["product", "preconditioner", "residual"])
@pytest.mark.parametrize("jacobian", ["differences", "exact"])
def test_nan_or_inf_on_one_rank(method, value, after, where, jacobian):
    if (where, jacobian) == ("product", "differences"):
        where = "residual"
    poison = Poison(value, after // 2 + 1 if where == "residual" else after)

    class Spoilt(Bratu):
        def residual(self, x, f):
            super().residual(x, f)
            if where == "residual":
                poison(f)

        def product(self, x, v, out):
            super().product(x, v, out)
            if where == "product":
                poison(out)

    class Preconditioner:
        def apply(self, pc, r, z):
            r.copy(z)
            poison(z)

    def prepare(snes):
        if where == "preconditioner":
            snes.getKSP().getPC().setType("python")
            snes.getKSP().getPC().setPythonContext(Preconditioner())

    reasons = [Reason.DIVERGED_LINEAR_SOLVE] + [NOT_FINITE] * (where == "residual")
    assert_fails_and_recovers(Spoilt(8), poison, reasons, prepare, method=method, jacobian=jacobian)
